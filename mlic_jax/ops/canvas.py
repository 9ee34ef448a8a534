"""Lets one compiled shape serve many image sizes. Only the codec's compiled programs use it.

Inside `occupied(...)`, the image fills only the top left of its arrays. Every operation that looks
at other positions asks `inside` or `clear`, and so behaves as if the arrays ended where the image does.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_OCCUPIED: contextvars.ContextVar[tuple[Array, tuple[int, ...]] | None] = contextvars.ContextVar("canvas", default=None)


@contextlib.contextmanager
def occupied(extent: Array, shape: tuple[int, ...]) -> Iterator[None]:
    """While tracing: the image takes `extent` (rows, columns; may be traced) of a canvas of `shape`."""
    token = _OCCUPIED.set((extent, shape))
    try:
        yield
    finally:
        _OCCUPIED.reset(token)


def inside(x: Array) -> Any:
    """[1, h, w, 1], true on the image, for x [b, h, w, c] at any resolution."""
    height, width = x.shape[1:3]
    if (state := _OCCUPIED.get()) is None:
        return np.ones((1, height, width, 1), bool)
    extent, shape = state
    rows = jnp.arange(height) * shape[0] < extent[0] * height
    columns = jnp.arange(width) * shape[1] < extent[1] * width
    return (rows[:, None] & columns)[None, :, :, None]


def clear(x: Array) -> Array:
    """x with zeros outside the image."""
    return x if _OCCUPIED.get() is None else jnp.where(inside(x), x, 0)
