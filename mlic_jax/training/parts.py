"""Which weights a run starts from, which it holds still, and which rule of the optimiser each follows."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from flax.traverse_util import unflatten_dict

from mlic_jax import progress
from mlic_jax.derived import audit
from mlic_jax.derived import codec as derived
from mlic_jax.errors import MlicError
from mlic_jax.forward.calls import quantize
from mlic_jax.forward.parts import MLICPlusPlus, matching_inputs
from mlic_jax.forward.variables import COLLECTIONS
from mlic_jax.model import paper
from mlic_jax.model.config import Params
from mlic_jax.model.family import Family
from mlic_jax.training.settings import TrainConfig
from mlic_jax.weights import dtypes, store, tensors
from mlic_jax.weights.configs import Config


def family(model: Config) -> Family:
    """A registered model follows the optimiser's plain rules, as the paper's does."""
    return model.family or paper.FAMILY


def learned(params: Params) -> Params:
    """What the optimiser moves."""
    return {name: part for name, part in params.items() if name != COLLECTIONS}


def collections(params: Params) -> Params:
    """The rest of the tree, which the forward pass moves."""
    return {name: part for name, part in params.items() if name == COLLECTIONS}


def settled(model: Config, params: Params) -> Params:
    """After a step: back within the model's constraints, and with the medians of z that go with its prior."""
    if (rules := model.family) is None:
        return params
    params = rules.project(params)
    if "medians" not in params.get("prior", {}):  # an edited copy of the model may have another prior
        return params
    return {**params, "prior": {**params["prior"], "medians": rules.medians(params["prior"])}}


def check_decodable(config: TrainConfig) -> None:
    """A model with a leak scores wonderfully, so it must be found before the first step."""
    model: Any = config.model
    if not (config.decodable and model.derived):
        return

    def forward(params: Params, x: Any, code: Any, given: Any) -> Any:
        return model.forward(params, x, code, given=given)

    shapes = model.param_shapes()  # if this fails, the model cannot be trained either
    example = config.example_at(0)
    if not model.adapter.has_own_rates:
        x, given = example.batch(1)
        jax.eval_shape(forward, shapes, x, quantize, given)  # and likewise
    try:
        audit.check(model, rates=True)
        derived.check_decodable(forward, shapes, example.shape, given=example.given)
    except MlicError as error:
        raise MlicError(f"{error}. To train it all the same, set decodable = false") from None


def group_of(model: Config, path: tuple[str, ...], ndim: int) -> str:
    if group := family(model).group_of(path):
        return group
    if path[-1] == "kernel" and ndim >= 2:
        return "kernels"
    return "prior" if path[0] == "prior" else "rest"


def _within(name: str, part: str) -> bool:
    return f"{name}/".startswith(f"{part.replace('.', '/')}/")


def is_frozen(config: TrainConfig, name: str) -> bool:
    """A part is frozen with its collections. What g_a and g_s share is frozen with either, so that it stays still."""
    name = name.split("/", 2)[2] if _within(name, COLLECTIONS) else name
    shared = family(config.model).shared if {"g_a", "g_s"} & set(config.freeze) else ()
    return any(_within(name, part) for part in (*config.freeze, *shared))


def check_weights(config: TrainConfig) -> None:
    """Refuses weights that cannot be trained and stored, and a `freeze` that names no part, or all of them."""
    shapes = config.model.param_shapes()
    for name, like in tensors.flatten(shapes).items():
        if like.dtype.kind == "c":
            raise MlicError(f"tensor {name!r} is {like.dtype}, and weights are stored as real numbers; split it in two")
        if like.dtype != np.float32 and not _within(name, COLLECTIONS):
            raise MlicError(f"tensor {name!r} is {like.dtype}, so it cannot be trained; keep it in another collection")
    trees = [learned(shapes), *shapes.get(COLLECTIONS, {}).values()]
    names = [name for tree in trees for name in tensors.flatten(tree)]
    for part in config.freeze:
        if not any(_within(name, part) for name in names):
            raise MlicError(
                f"freeze names {part!r}, which this model does not have. Its parts are "
                f"{', '.join(sorted(set().union(*trees)))}, and what is inside them, such as mem/slices_0"
            )
    if all(is_frozen(config, name) for name in tensors.flatten(learned(shapes))):
        raise MlicError("freeze leaves nothing to train")


def hold(config: TrainConfig, moved: Params, still: Params) -> Params:
    """`moved`, except that frozen weights come from `still`."""

    def choose(path: tuple[Any, ...], new: Any, old: Any) -> Any:
        return old if is_frozen(config, "/".join(key.key for key in path)) else new

    return jax.tree_util.tree_map_with_path(choose, moved, still)


def starting_params(config: TrainConfig) -> Params:
    """What `init` has that fits this model, and random weights for the rest."""
    wanted = tensors.flatten(config.model.param_shapes())
    taken, widened = {}, {}
    if config.init:
        source = source_of(config)
        taken = _fitting(source, config.model)
        if not taken:
            raise MlicError(
                f"init {config.init} does not fit this config's model in any part. It has {source.config.describe()}"
            )
        if config.model.derived or source.config.derived:
            _check_numbering(config.init, tensors.flatten(source.params), wanted)
        widened = _widened(source, config.model)
        if jax.process_index() == 0:
            afresh = _summary(wanted.keys() - {*taken, *widened}, wanted)
            rest = f"; {afresh} did not fit, and start afresh" if afresh else ""
            progress.say(f"init {config.init}: took {_summary({*taken, *widened}, wanted)}{rest}", error=True)
    if taken.keys() != wanted.keys():
        fresh = tensors.flatten(jax.device_get(config.model.initial_params(jax.random.key(config.seed))))
        for name, (inputs, kernel) in widened.items():
            fresh[name] = np.array(fresh[name])
            fresh[name][:, :, inputs] = kernel
        taken = fresh | taken
    return unflatten_dict({name: dtypes.converted(name, taken[name], wanted[name].dtype) for name in taken}, sep="/")


def source_of(config: TrainConfig) -> tensors.Model:
    """What `init` names. "embedded" is the one with the most tensors to give; of two that have as many, the older."""
    if config.init != "embedded":
        return store.read_model(config.init)
    embedded = map(store.read_embedded, store.EMBEDDED_MODELS)
    return max(embedded, key=lambda source: len(_fitting(source, config.model)))


def _check_numbering(init: str, old: Collection[str], new: Collection[str]) -> None:
    """Flax numbers unnamed layers in order. After one is added or removed, later ones would get others' weights."""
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
    """Such as {"encoder/Conv": {0, 1}}. MEM++'s slices are numbered by their place in y, so they do not count."""
    numbers = defaultdict(set)
    for name in names:
        for match in re.finditer(r"[_/](\d+)/", name):
            stem = name[: match.start()]
            if not stem.endswith(("mem/slices", "/")) and stem:
                numbers[stem].add(int(match[1]))
    return numbers


def _summary(some: set[str], every: Collection[str]) -> str:
    """The parts that hold these tensors."""
    mine, whole = (Counter(name.split("/")[0] for name in names) for names in (some, every))
    return ", ".join(part if mine[part] == whole[part] else f"{mine[part]} tensors of {part}" for part in sorted(mine))


def _fitting(source: tensors.Model, model: Config) -> dict[str, Any]:
    """Whole parts between two of MLIC++'s variants. Otherwise each tensor that has the same name and shape."""
    if not (model.derived or source.config.derived):
        return tensors.flatten(_fitting_parts(source, model))
    shapes = tensors.shapes_of(model.param_shapes())
    return {name: value for name, value in tensors.flatten(source.params).items() if shapes.get(name) == value.shape}


def _widened(source: tensors.Model, model: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Returns each kernel that a new context has given more inputs: where its old inputs now are, and the kernel."""
    if not (model.derived and isinstance(module := model.module, MLICPlusPlus)):
        return {}
    shapes = tensors.shapes_of(model.param_shapes())
    found = {}
    for name, kernel in tensors.flatten(source.params).items():
        if len(shape := shapes.get(name, ())) == 4 and shape != kernel.shape:
            inputs = matching_inputs(module, name, shape[2])
            if inputs is not None and kernel.shape == (*shape[:2], len(inputs), shape[3]):
                found[name] = inputs, kernel
    return found


def _fitting_parts(source: tensors.Model, model: Any) -> dict[str, Params]:
    """λ and the metric may differ. A fixed-rate model may become a variable-rate one, whose gains start afresh."""
    taken: dict[str, Params] = {}
    for name, wanted in model.param_shapes().items():
        part = dict(source.params.get(name, {}))
        if name in ("g_a", "g_s") and source.config.variable_rate != model.variable_rate:
            part.pop("gains", None)
            if "gains" in wanted:
                part["gains"] = {"exponent": np.ones(model.latent_channels, np.float32)}
        if tensors.shapes_of(part) == tensors.shapes_of(wanted):
            taken[name] = part
    return taken
