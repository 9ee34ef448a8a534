"""The weights that a run starts from: those of `init` that fit, and random ones for the rest."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from flax.traverse_util import unflatten_dict

from mlic_jax.errors import MlicError
from mlic_jax.forward.parts import MLICPlusPlus
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.training.process import announce
from mlic_jax.training.settings import TrainConfig
from mlic_jax.weights import dtypes, store, tensors
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.configs import Config


def starting_params(config: TrainConfig) -> Params:
    """Returns what `init` has that fits this model, and random weights for the rest."""
    wanted = tensors.flatten(config.architecture.param_shapes())
    taken, widened = {}, {}
    if config.init:
        source = source_of(config)
        taken = _fitting(source, config.model)
        if not taken:
            has = source.architecture.describe()
            raise MlicError(f"init {config.init} does not fit this config's model in any part. It has {has}")
        if not _both_are_mlic(source, config.model):
            _check_numbering(config.init, tensors.flatten(source.params), wanted)
        widened = _widened(source, config.model)
        afresh = _summary(wanted.keys() - {*taken, *widened}, wanted)
        rest = f"; {afresh} did not fit, and start afresh" if afresh else ""
        announce(f"init {config.init}: took {_summary({*taken, *widened}, wanted)}{rest}")
    if taken.keys() != wanted.keys():
        fresh = tensors.flatten(jax.device_get(config.architecture.initial_params(jax.random.key(config.seed))))
        for name, (inputs, kernel) in widened.items():
            fresh[name] = np.array(fresh[name])
            fresh[name][:, :, inputs] = kernel
        taken = fresh | taken
    return unflatten_dict({name: dtypes.converted(name, taken[name], wanted[name].dtype) for name in taken}, sep="/")


def source_of(config: TrainConfig) -> tensors.Model:
    """Returns what `init` names.

    "embedded" is the one with the most tensors to give; of two that have as many, the older.
    """
    if config.init != "embedded":
        return store.read_model(config.init)
    embedded = map(store.read_embedded, store.EMBEDDED_MODELS)
    return max(embedded, key=lambda source: len(_fitting(source, config.model)))


def _check_numbering(init: str, old: Collection[str], new: Collection[str]) -> None:
    """Refuses a model whose numbered layers differ from `init`'s, or later ones would get others' weights."""
    before = _numbered(old)
    for stem, numbers in sorted(_numbered(new).items()):
        had = before.get(stem, numbers)
        # Flax's own count has no gaps, so a gap shows that a class's layers were given their old names.
        named = stem.rpartition("/")[2][0].isupper() and numbers < had and max(numbers) >= len(numbers)
        if had != numbers and not named:
            raise MlicError(
                f"init {init} has {stem}_N for N in {sorted(had)}, and this model for N in {sorted(numbers)}, so a "
                "layer could get its neighbour's weights. Name the new layer, as in nn.Conv(…, name='extra'). "
                "After removing one, give the later ones their old names"
            )


def _numbered(names: Collection[str]) -> dict[str, set[int]]:
    """Returns the layers' numbers, such as {"encoder/Conv": {0, 1}}.

    MEM++'s slices go by their place, and do not count.
    """
    numbers = defaultdict(set)
    for name in names:
        for match in re.finditer(r"[_/](\d+)/", name):
            stem = name[: match.start()]
            if not stem.endswith(("mem/slices", "/")) and stem:
                numbers[stem].add(int(match[1]))
    return numbers


def _summary(some: set[str], every: Collection[str]) -> str:
    """Returns the parts that hold these tensors."""
    mine, whole = (Counter(name.split("/")[0] for name in names) for names in (some, every))
    return ", ".join(part if mine[part] == whole[part] else f"{mine[part]} tensors of {part}" for part in sorted(mine))


def _both_are_mlic(source: tensors.Model, model: Config) -> bool:
    return isinstance(source.config, ModelConfig) and isinstance(model, ModelConfig)


def _fitting(source: tensors.Model, model: Config) -> dict[str, Any]:
    """Returns the tensors to take: whole parts between two variants of MLIC++, and else each of one name and shape."""
    if _both_are_mlic(source, model):
        return tensors.flatten(_fitting_parts(source, model))
    shapes = tensors.shapes_of(architecture_of(model).param_shapes())
    return {name: value for name, value in tensors.flatten(source.params).items() if shapes.get(name) == value.shape}


def _widened(source: tensors.Model, model: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Returns each kernel that a new context has given more inputs: where its old inputs now are, and the kernel."""
    if not isinstance(module := getattr(model, "module", None), MLICPlusPlus):
        return {}
    shapes = tensors.shapes_of(architecture_of(model).param_shapes())
    found = {}
    for name, kernel in tensors.flatten(source.params).items():
        if len(shape := shapes.get(name, ())) == 4 and shape != kernel.shape:
            inputs = _matching_inputs(module, name, shape[2])
            if inputs is not None and kernel.shape == (*shape[:2], len(inputs), shape[3]):
                found[name] = inputs, kernel
    return found


def _fitting_parts(source: tensors.Model, model: Any) -> dict[str, Params]:
    """λ and the metric may differ. A fixed-rate model may become a variable-rate one, whose gains start afresh."""
    taken: dict[str, Params] = {}
    for name, wanted in architecture_of(model).param_shapes().items():
        part = dict(source.params.get(name, {}))
        if name in ("g_a", "g_s") and source.config.variable_rate != model.variable_rate:
            part.pop("gains", None)
            if "gains" in wanted:
                part["gains"] = {"exponent": np.ones(model.latent_channels, np.float32)}
        if tensors.shapes_of(part) == tensors.shapes_of(wanted):
            taken[name] = part
    return taken


def _matching_inputs(model: MLICPlusPlus, name: str, inputs: int) -> np.ndarray | None:
    """Returns the inputs of a kernel that the paper's model has too, if contexts may have added others to it.

    That is so for the first layers of the first slice's entropy parameters, when a context answers from Φh alone.
    Their inputs are Φlc if it is the second pass, then any such answers, and then Φh.
    """
    passes = {f"mem/slices_0/parameters_{half}/conv0/kernel": half for half in ("anchor", "nonanchor")}
    if name not in passes:
        return None
    config = model.config
    papers = (
        architecture_of(config)
        .param_shapes()["mem"]["slices_0"][f"parameters_{passes[name]}"]["conv0"]["kernel"]
        .shape[2]
    )
    locals_ = {"none": 0, "both": 2}.get(config.local_context, 1) if passes[name] == "nonanchor" else 0
    before = 2 * config.context_width * locals_
    return np.r_[:before, inputs - papers + before : inputs] if inputs > papers else None
