"""Weights of one shape, stacked into one array.

The host spends time on every array of the state at every step, and the compiler on every array's optimiser. Stacked,
the full model's 3,900 arrays are about 400. A stack stands in the tree where its first member stood, so rules that go
by a weight's path still apply.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from mlic_jax.model.config import Params
from mlic_jax.training import parts
from mlic_jax.training.config import TrainConfig
from mlic_jax.weights.tensors import flatten


def _arrays(like: Any) -> Any:
    """What is on the host stays there."""
    return jnp if isinstance(like, jax.Array) else np


class Stacks:
    def __init__(self, config: TrainConfig) -> None:
        alike = collections.defaultdict(list)
        for name, like in flatten(config.model.param_shapes()).items():
            group = parts.group_of(config.model, tuple(name.split("/")), like.ndim)
            alone = name if group in ("prior", "rotations") else None  # these are found by name
            alike[like.shape, group, parts.is_frozen(config, name), alone].append(name)
        self._members = {names[0]: names for names in alike.values()}

    def stack(self, params: Params) -> Params:
        flat = flatten(params)
        stacked = {
            first: _arrays(flat[first]).stack([flat[name] for name in names]) for first, names in self._members.items()
        }
        return unflatten_dict(stacked, sep="/")

    def unstack(self, stacked: Params) -> Params:
        flat: dict[str, Any] = {}
        for first, stack in flatten(stacked).items():
            rows = _arrays(stack).split(stack, len(stack))  # whose gradient is one concatenation
            flat |= {name: row.squeeze(0) for name, row in zip(self._members[first], rows, strict=True)}
        return unflatten_dict(flat, sep="/")

    def names(self, path: tuple[Any, ...]) -> list[str] | str:
        """What a checkpoint calls a leaf of the stacked state: one name for each member, if it is a stack."""
        words = [jax.tree_util.keystr((key,), simple=True) for key in path]
        for start in range(len(words)):
            if members := self._members.get("/".join(words[start:])):
                return ["-".join([*words[:start], *name.split("/")]) for name in members]
        return "-".join(words)

    def to_checkpoint(self, state: Any) -> dict[str, Any]:
        """Each weight under its own name, so that a checkpoint does not depend on how they were stacked."""
        named: dict[str, Any] = {}
        for path, leaf in jax.tree.leaves_with_path(state):
            names = self.names(path)
            named |= {names: leaf} if isinstance(names, str) else dict(zip(names, leaf, strict=True))
        return named

    def from_checkpoint(self, named: dict[str, Any], like: Any) -> Any:
        def leaf(path: tuple[Any, ...], _: Any) -> np.ndarray:
            names = self.names(path)
            return np.asarray(named[names]) if isinstance(names, str) else np.stack([named[name] for name in names])

        return jax.tree_util.tree_map_with_path(leaf, like)
