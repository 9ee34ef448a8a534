"""Which weights a run starts from, which it holds still, and which rule of the optimiser each follows."""

from typing import Any

import jax
import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.model.config import ModelConfig
from mlic_jax.model.family import family_of
from mlic_jax.model.layers import Params
from mlic_jax.model.mlic import initial_params, param_shapes
from mlic_jax.runtime import progress
from mlic_jax.training.config import TrainConfig
from mlic_jax.weights import store, tensors


def group_of(model: ModelConfig, path: tuple[str, ...], ndim: int) -> str:
    if group := family_of(model).group_of(path):
        return group
    if path[-1] == "kernel" and ndim >= 2:
        return "kernels"
    return "prior" if path[0] == "prior" else "rest"


def _within(name: str, part: str) -> bool:
    return f"{name}/".startswith(f"{part.replace('.', '/')}/")


def is_frozen(config: TrainConfig, name: str) -> bool:
    """What g_a and g_s share is frozen with either, or that one would not stay still."""
    shared = family_of(config.model).shared if {"g_a", "g_s"} & set(config.freeze) else ()
    return any(_within(name, part) for part in (*config.freeze, *shared))


def check_freeze(config: TrainConfig) -> None:
    shapes = param_shapes(config.model)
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
    """Each part of `init` that fits this model whole, and random weights for the rest."""
    wanted, taken = param_shapes(config.model), {}
    if config.init:
        source = store.read_model(None if config.init == "embedded" else config.init)
        taken = _fitting_parts(source, config.model)
        if not taken:
            raise MlicError(
                f"init {config.init} does not fit this config's model in any part. "
                f"Its settings are {source.config.changes()}"
            )
        if jax.process_index() == 0:
            afresh = ", ".join(sorted(wanted.keys() - taken))
            rest = f"; {afresh} did not fit, and start afresh" if afresh else ""
            progress.say(f"init {config.init}: took {', '.join(sorted(taken))}{rest}", error=True)
    if taken.keys() == wanted.keys():
        return taken
    return {**jax.device_get(initial_params(config.model, jax.random.key(config.seed))), **taken}


def _fitting_parts(source: tensors.Model, model: ModelConfig) -> dict[str, Params]:
    """λ and the metric may differ. A fixed-rate model may become a variable-rate one, whose gains start afresh."""
    taken: dict[str, Params] = {}
    for name, wanted in param_shapes(model).items():
        part = dict(source.params.get(name, {}))
        if name in ("g_a", "g_s") and source.config.variable_rate != model.variable_rate:
            part.pop("gains", None)
            if "gains" in wanted:
                part["gains"] = {"exponent": np.ones(model.latent_channels, np.float32)}
        if tensors.shapes_of(part) == tensors.shapes_of(wanted):
            taken[name] = part
    return taken
