"""Convolutions that halve and double the resolution of NHWC arrays, padded as PyTorch's are by (k − 1) // 2.

Kernels are [k, k, in, out], for k up to 5. On the CPU, XLA would multiply the zeros that a transposed convolution
puts between its samples. So there each 2×2 block becomes one position, and the stride becomes 1.
"""

import jax.numpy as jnp
from jax import Array, lax

from mlic_jax.ops.convolution import conv, from_blocks, to_blocks

_LAYOUT = "NHWC", "HWIO", "NHWC"


def plain_down(x: Array, kernel: Array) -> Array:
    padding = [((len(kernel) - 1) // 2,) * 2] * 2
    return lax.conv_general_dilated(x, kernel, (2, 2), padding, dimension_numbers=_LAYOUT)


def plain_up(x: Array, kernel: Array) -> Array:
    padding = [(len(kernel) // 2, (len(kernel) + 1) // 2)] * 2
    return lax.conv_general_dilated(x, kernel, (1, 1), padding, (2, 2), dimension_numbers=_LAYOUT)


def conv_down(x: Array, kernel: Array) -> Array:
    if len(kernel) == 3 or x.shape[1] % 2 or x.shape[2] % 2:
        return plain_down(x, kernel)
    return lax.platform_dependent(x, kernel, cpu=_down_by_blocks, default=plain_down)


def conv_up(x: Array, kernel: Array) -> Array:
    """The kernel is as Flax's `ConvTranspose` holds it: PyTorch's, mirrored."""
    return lax.platform_dependent(x, kernel, cpu=_up_by_blocks, default=plain_up)


def _phases(kernel: Array, before: int) -> Array:
    """[taps, 2, taps, 2, in, out], for an odd number of taps, with `before` rows and columns of zeros at the start."""
    taps = 1 if len(kernel) == 2 else 3
    kernel = jnp.pad(kernel, [(before, 2 * taps - len(kernel) - before)] * 2 + [(0, 0)] * 2)
    return kernel.reshape(taps, 2, taps, 2, *kernel.shape[2:])


def _down_by_blocks(x: Array, kernel: Array) -> Array:
    phases = _phases(kernel, 0 if len(kernel) == 2 else 5 - len(kernel)).transpose(0, 2, 1, 3, 4, 5)
    return conv(to_blocks(x, 2), phases.reshape(*phases.shape[:2], -1, kernel.shape[3]))


def _up_by_blocks(x: Array, kernel: Array) -> Array:
    phases = _phases(kernel, 0 if len(kernel) == 2 else 3 - len(kernel) // 2)[:, ::-1, :, ::-1]
    phases = phases.transpose(0, 2, 4, 1, 3, 5)
    return from_blocks(conv(x, phases.reshape(*phases.shape[:3], -1)), 2)
