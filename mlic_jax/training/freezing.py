"""Which weights a run holds still, and which it cannot train at all."""

from typing import Any

import jax
import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.forward.variables import COLLECTIONS, learned
from mlic_jax.model.config import Params
from mlic_jax.training.models import trainable
from mlic_jax.training.settings import TrainConfig
from mlic_jax.weights import tensors


def _within(name: str, part: str) -> bool:
    return f"{name}/".startswith(f"{part.replace('.', '/')}/")


def is_frozen(config: TrainConfig, name: str) -> bool:
    """A part is frozen with its collections. The filter bank is frozen with g_a or g_s, since they share it."""
    name = name.split("/", 2)[2] if _within(name, COLLECTIONS) else name
    shared = ["bank"] if {"g_a", "g_s"} & set(config.freeze) and trainable(config).has_filter_bank else []
    return any(_within(name, part) for part in (*config.freeze, *shared))


def check_weights(config: TrainConfig) -> None:
    """Refuses weights that cannot be trained and stored, and a `freeze` that names no part, or all of them."""
    shapes = config.architecture.param_shapes()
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
    """Returns `moved`, except that frozen weights come from `still`."""

    def choose(path: tuple[Any, ...], new: Any, old: Any) -> Any:
        return old if is_frozen(config, "/".join(key.key for key in path)) else new

    return jax.tree_util.tree_map_with_path(choose, moved, still)
