"""The two halves of a latent. A position is an anchor where row + column is odd.

A half is packed as [b, h, ceil(w / 2), c], so that pointwise layers run only where they are needed.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .named import op

ANCHORS, NONANCHORS = 1, 0  # the parity of row + column


def mask(height: int, width: int, half: int) -> np.ndarray:
    """Returns [h, w, 1], true on one half."""
    return (np.add.outer(np.arange(height), np.arange(width)) % 2 == half)[..., None]


@op("half")
def take(x: Array, half: int) -> Array:
    """Packs one half of x [b, h, w, c] into [b, h, ⌈w / 2⌉, c]. An odd width first gains a column of zeros.

    anchors = take(y, ANCHORS)
    y_with_gaps = put(anchors, ANCHORS, width=y.shape[2])
    """
    batch, height, width, channels = x.shape
    x = jnp.pad(x, ((0, 0), (0, 0), (0, 1), (0, 0))) if width % 2 else x
    pairs = x.reshape(batch, height, -1, 2, channels)
    return jnp.where(mask(height, 1, half), pairs[:, :, :, 0], pairs[:, :, :, 1])


@op("half", "width")
def put(packed: Array, half: int, width: int, rest: Array | int = 0) -> Array:
    """Unpacks one half into a map of that width, with `rest` on the other half. It is the inverse of `take`."""
    return jnp.where(mask(packed.shape[1], width, half), jnp.repeat(packed, 2, axis=2)[:, :, :width], rest)


@op("half")
def keep(x: Array, half: int) -> Array:
    """Returns x on one half, and zero on the other."""
    return jnp.where(mask(x.shape[1], x.shape[2], half), x, 0)
