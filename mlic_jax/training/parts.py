"""Which weights a run starts from, which it holds still, and which rule of the optimiser each follows."""

import collections
import functools
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from flax.traverse_util import unflatten_dict

from mlic_jax import progress
from mlic_jax.derived.codec import plan_for
from mlic_jax.errors import MlicError
from mlic_jax.model import paper
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.model.family import Family
from mlic_jax.model.priors import find_medians
from mlic_jax.training.config import TrainConfig
from mlic_jax.weights import store, tensors
from mlic_jax.weights.configs import Config


def family(model: Config) -> Family:
    """A registered model follows the optimiser's plain rules, as the paper's does."""
    return model.family if isinstance(model, ModelConfig) else paper.FAMILY


def settled(model: Config, params: Params) -> Params:
    """After a step: back within the model's constraints, and with the medians of z that go with its prior."""
    if not isinstance(model, ModelConfig):
        return params
    params = model.family.project(params)
    return {**params, "prior": {**params["prior"], "medians": find_medians(params["prior"])}}


def check_decodable(config: TrainConfig) -> None:
    """A model with a leak scores wonderfully, so it must be found before the first step."""
    if config.decodable and not isinstance(model := config.model, ModelConfig):
        trace = functools.partial(plan_for, model.forward, model.param_shapes(), (config.crop, config.crop, 3))
        try:
            trace()
        except MlicError as error:
            trace(check=False)  # if this fails too, the model cannot be trained either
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
    """What g_a and g_s share is frozen with either, or that one would not stay still."""
    shared = family(config.model).shared if {"g_a", "g_s"} & set(config.freeze) else ()
    return any(_within(name, part) for part in (*config.freeze, *shared))


def check_freeze(config: TrainConfig) -> None:
    shapes = config.model.param_shapes()
    names = tensors.flatten(shapes)
    for part in config.freeze:
        if not any(_within(name, part) for name in names):
            raise MlicError(
                f"freeze names {part!r}, which this model does not have. Its parts are {', '.join(sorted(shapes))}, "
                "and what is inside them, such as mem/slices_0"
            )
    if all(is_frozen(config, name) for name in names):
        raise MlicError("freeze leaves nothing to train")


def hold(config: TrainConfig, moved: Params, still: Params) -> Params:
    """`moved`, except that frozen weights come from `still`."""

    def choose(path: tuple[Any, ...], new: Any, old: Any) -> Any:
        return old if is_frozen(config, "/".join(key.key for key in path)) else new

    return jax.tree_util.tree_map_with_path(choose, moved, still)


def starting_params(config: TrainConfig) -> Params:
    """What `init` has that fits this model, and random weights for the rest."""
    wanted, taken = tensors.flatten(config.model.param_shapes()), {}
    if config.init:
        source = _nearest_embedded(config.model) if config.init == "embedded" else store.read_model(config.init)
        taken = _fitting(source, config.model)
        if not taken:
            raise MlicError(
                f"init {config.init} does not fit this config's model in any part. It has {source.config.describe()}"
            )
        if jax.process_index() == 0:
            afresh = _summary(wanted.keys() - taken, wanted)
            rest = f"; {afresh} did not fit, and start afresh" if afresh else ""
            progress.say(f"init {config.init}: took {_summary(set(taken), wanted)}{rest}", error=True)
    if taken.keys() != wanted.keys():
        taken = tensors.flatten(jax.device_get(config.model.initial_params(jax.random.key(config.seed)))) | taken
    return unflatten_dict(taken, sep="/")


def _nearest_embedded(model: Config) -> tensors.Model:
    """The one that has the most tensors to give; of two that have as many, the older."""
    return max(map(store.read_embedded, store.EMBEDDED_MODELS), key=lambda source: len(_fitting(source, model)))


def _summary(some: set[str], every: Collection[str]) -> str:
    """The parts that hold these tensors."""
    mine, whole = (collections.Counter(name.split("/")[0] for name in names) for names in (some, every))
    return ", ".join(part if mine[part] == whole[part] else f"{mine[part]} tensors of {part}" for part in sorted(mine))


def _fitting(source: tensors.Model, model: Config) -> dict[str, Any]:
    """Whole parts between two of MLIC++'s variants. Otherwise each tensor that has the same name and shape."""
    if isinstance(model, ModelConfig) and isinstance(source.config, ModelConfig):
        return tensors.flatten(_fitting_parts(source, model))
    shapes = tensors.shapes_of(model.param_shapes())
    return {name: value for name, value in tensors.flatten(source.params).items() if shapes.get(name) == value.shape}


def _fitting_parts(source: tensors.Model, model: ModelConfig) -> dict[str, Params]:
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
