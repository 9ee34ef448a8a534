"""The transposed convolution that doubles the resolution of NHWC arrays, padded as PyTorch's is by (k − 1) // 2.

Kernels are [k, k, in, out], for k from 2 to 5.
"""

import jax.numpy as jnp
from jax import Array, lax

from .convolution import conv, from_blocks

_LAYOUT = "NHWC", "HWIO", "NHWC"


def plain_up(x: Array, kernel: Array) -> Array:
    """Convolves with XLA's own operation. The kernel is as Flax's `ConvTranspose` holds it: PyTorch's, mirrored."""
    padding = [(len(kernel) // 2, (len(kernel) + 1) // 2)] * 2
    return lax.conv_general_dilated(x, kernel, (1, 1), padding, (2, 2), dimension_numbers=_LAYOUT)


def conv_up(x: Array, kernel: Array) -> Array:
    return lax.platform_dependent(x, kernel, cpu=_by_blocks, default=plain_up)


def _by_blocks(x: Array, kernel: Array) -> Array:
    """One ordinary convolution gives the four cells of each 2×2 block, which is faster on the CPU."""
    taps, before = (1, 0) if len(kernel) == 2 else (3, 3 - len(kernel) // 2)
    kernel = jnp.pad(kernel, [(before, 2 * taps - len(kernel) - before)] * 2 + [(0, 0)] * 2)
    cells = kernel.reshape(taps, 2, taps, 2, *kernel.shape[2:])[:, ::-1, :, ::-1].transpose(0, 2, 4, 1, 3, 5)
    return from_blocks(conv(x, cells.reshape(*cells.shape[:3], -1)), 2)
