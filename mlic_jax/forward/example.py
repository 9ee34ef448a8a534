"""The shapes of what a model is trained on."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Example(NamedTuple):
    """One example, with no batch axis. It can be hashed, so it may be part of a config."""

    shape: tuple[int, ...]  # of x
    given_structure: Any = jax.tree.structure(None)
    given_leaves: tuple[jax.ShapeDtypeStruct, ...] = ()

    @classmethod
    def of(cls, x: Any, given: Any) -> "Example":
        leaves, structure = jax.tree.flatten(given)
        return cls(x.shape, structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))

    @property
    def is_picture(self) -> bool:
        return len(self.shape) == 3 and self.shape[2] == 3 and not self.given_leaves

    @property
    def given(self) -> Any:
        """The shapes of what is given, or None."""
        return jax.tree.unflatten(self.given_structure, self.given_leaves)

    def batch(self, count: int) -> tuple[jax.ShapeDtypeStruct, Any]:
        """Returns the shapes of x and of what is given, for that many examples."""
        given = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), self.given)
        return jax.ShapeDtypeStruct((count, *self.shape), np.float32), given

    def describe(self) -> str:
        return f"arrays of shape {self.shape}" + (", with `given`" if self.given_leaves else "")
