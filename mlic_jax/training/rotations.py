"""Training for weights that are rotations [..., n, n], whose rows are ordered by falling energy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from mlic_jax.model.config import Params

_product = functools.partial(jnp.matmul, precision="highest")


def is_rotation(path: tuple[Any, ...]) -> bool:
    return path[-1].key.endswith("rotations")


def on_angles(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """Runs `inner` on the angle between each pair of rows."""

    def to_angles(gradient: Array, rotation: Array) -> Array:
        pairs = _product(gradient, rotation.mT)
        return pairs - pairs.mT

    def to_rows(angles: Array, rotation: Array) -> Array:
        # A small angle between a strong row and a weak one would swamp the weak one.
        ranks = np.arange(rotation.shape[-1]) + 3
        return _product(angles * np.minimum.outer(ranks, ranks) / np.maximum.outer(ranks, ranks), rotation)

    return optax.chain(optax.stateless_with_tree_map(to_angles), inner, optax.stateless_with_tree_map(to_rows))


def orthonormal(params: Params) -> Params:
    """Takes one Newton-Schulz step back to a rotation, which is enough after one update."""

    def correct(path: tuple[Any, ...], q: Array) -> Array:
        return 1.5 * q - 0.5 * _product(_product(q, q.mT), q) if is_rotation(path) else q

    return jax.tree_util.tree_map_with_path(correct, params)
