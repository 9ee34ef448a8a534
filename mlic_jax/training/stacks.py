"""Weights of one shape, stacked into one array.

The host spends time on every array of the state at every step, and the compiler on every array's optimiser. Stacked,
the full model's 3,900 arrays are about 400. A stack stands in the tree where its first member stood, so rules that go
by a weight's path still apply.

An optimiser such as LAMB or Adafactor takes statistics over each array, and would take them over a whole stack. So
weights are stacked only for the optimisers that are known not to mind.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from mlic_jax.forward.variables import COLLECTIONS, learned
from mlic_jax.model.config import Params
from mlic_jax.training import constraints, freezing
from mlic_jax.training.settings import TrainConfig
from mlic_jax.weights.tensors import flatten

_STACKABLE = ("adam", "adamw", "muon")  # the first two treat each number alone, and Muon is told the axes


def _arrays(like: Any) -> Any:
    """Returns NumPy for an array on the host, so that it stays there, and else `jax.numpy`."""
    return jnp if isinstance(like, jax.Array) else np


class Stacks:
    def __init__(self, config: TrainConfig) -> None:
        alike = collections.defaultdict(list)
        weights = learned(config.architecture.param_shapes()) if config.optimizer in _STACKABLE else {}
        for name, like in flatten(weights).items():
            group = constraints.group_of(config, tuple(name.split("/")), like.ndim)
            alone = name if group in ("prior", "rotations") else None  # these are found by name
            alike[like.shape, group, freezing.is_frozen(config, name), alone].append(name)
        self._members = {names[0]: names for names in alike.values()}

    def stack(self, params: Params) -> Params:
        flat = flatten(params)
        for first, names in self._members.items():
            rows = [flat.pop(name) for name in names]
            flat[first] = _arrays(rows[0]).stack(rows)
        return unflatten_dict(flat, sep="/")

    def unstack(self, stacked: Params) -> Params:
        flat = flatten(stacked)
        for first in self._members:
            stack = flat[first]
            rows = _arrays(stack).split(stack, len(stack))  # whose gradient is one concatenation
            flat |= {name: row.squeeze(0) for name, row in zip(self._members[first], rows, strict=True)}
        return unflatten_dict(flat, sep="/")

    def names(self, path: tuple[Any, ...]) -> list[str] | str:
        """Returns what a checkpoint calls a leaf of the stacked state: one name for each member, if it is a stack."""
        words = [jax.tree_util.keystr((key,), simple=True) for key in path]
        if words[0] == "discriminator" or COLLECTIONS in words:  # which are never stacked
            return "-".join(words)
        for start in range(len(words)):
            if members := self._members.get("/".join(words[start:])):
                return ["-".join([*words[:start], *name.split("/")]) for name in members]
        return "-".join(words)

    def to_checkpoint(self, state: Any) -> dict[str, Any]:
        """Returns each weight under its own name, so that a checkpoint does not depend on how they were stacked."""
        named: dict[str, Any] = {}
        for path, leaf in jax.tree.leaves_with_path(state):
            names = self.names(path)
            named |= {names: leaf} if isinstance(names, str) else dict(zip(names, leaf, strict=True))
        # Orbax takes no empty array, and no NumPy scalar, which is what a row of stacked scalars is.
        return {name: leaf[...] for name, leaf in named.items() if leaf.size}

    def from_checkpoint(self, named: dict[str, Any], like: Any) -> Any:
        def leaf(path: tuple[Any, ...], like: Any) -> np.ndarray:
            if not like.size:
                return np.zeros(like.shape, like.dtype)
            names = self.names(path)
            stored = named[names] if isinstance(names, str) else np.stack([named[name] for name in names])
            return np.asarray(stored, like.dtype)  # release 0.4.0 held a collection's whole numbers as floats

        return jax.tree_util.tree_map_with_path(leaf, like)
