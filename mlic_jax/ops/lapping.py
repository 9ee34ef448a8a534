"""What a lapped transform needs beyond matrix products."""

import jax.numpy as jnp
from jax import Array

from .named import op


@op("axis")
def filter_edges(x: Array, matrix: Array, *, axis: int) -> Array:
    """Multiplies the n pixels that straddle each inner edge of n×n blocks by `matrix` [n, n], along one axis."""
    size, half = len(matrix), len(matrix) // 2
    if x.shape[axis] == size:
        return x
    before, inner, after = jnp.split(x.swapaxes(1, axis), [half, x.shape[axis] - half], axis=1)
    spans = matrix @ inner.reshape(len(x), inner.shape[1] // size, size, -1)
    return jnp.concatenate([before, spans.reshape(inner.shape), after], axis=1).swapaxes(1, axis)


@op()
def pick_rows(matrix: Array, numbers: Array) -> Array:
    return matrix[numbers]
