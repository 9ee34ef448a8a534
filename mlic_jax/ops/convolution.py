"""Float convolutions on NHWC arrays, padded with zeros on both sides as PyTorch pads them."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import winograd
from .named import op


def plain_conv(x: Array, kernel: Array, stride: int = 1, groups: int = 1) -> Array:
    """Convolves with XLA's own operation. The kernel is [k, k, in / groups, out]."""
    padding = [(len(kernel) // 2,) * 2] * 2
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), padding, dimension_numbers=("NHWC", "HWIO", "NHWC"), feature_group_count=groups
    )


def conv(x: Array, kernel: Array, stride: int = 1) -> Array:
    """Convolves x [b, h, w, in] with a kernel [k, k, in, out], in whichever form is fastest for those sizes."""
    if len(kernel) == 1:
        x = x[:, ::stride, ::stride]
        if x.shape[-1] <= 3:  # too thin for a matrix unit, and this way it fuses with what follows
            return _weighted_sum((x[..., i, None], row) for i, row in enumerate(kernel[0, 0])).astype(x.dtype)
        return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:-1], -1)
    worthwhile = min(kernel.shape[2:]) >= 128 and x.shape[1] * x.shape[2] >= 4096
    if len(kernel) == 3 and stride == 1 and x.dtype == jnp.float32 and worthwhile:
        return _wide_conv(x, kernel)
    return plain_conv(x, kernel, stride)


@jax.custom_jvp
def _wide_conv(x: Array, kernel: Array) -> Array:
    return lax.platform_dependent(x, kernel, cpu=winograd.conv3x3, default=plain_conv)


_wide_conv.defjvp(lambda inputs, tangents: (_wide_conv(*inputs), jax.jvp(plain_conv, inputs, tangents)[1]))


def depthwise(x: Array, kernel: Array) -> Array:
    """Convolves each channel alone, with a kernel [k, k, 1, c]. XLA's grouped convolution is slow on the CPU."""
    grouped = functools.partial(plain_conv, groups=x.shape[-1])
    return lax.platform_dependent(x, kernel, cpu=_shifted_products, default=grouped)


def _shifted_products(x: Array, kernel: Array) -> Array:
    (height, width), size = x.shape[1:3], len(kernel)
    x = jnp.pad(x, ((0, 0), (size // 2,) * 2, (size // 2,) * 2, (0, 0)))
    pairs = ((x[:, i : i + height, j : j + width], kernel[i, j, 0]) for i in range(size) for j in range(size))
    return _weighted_sum(pairs).astype(x.dtype)


def _weighted_sum(pairs: Iterable[tuple[Array, Array]]) -> Array:
    """Sums in float32 at least, since a weight's gradient is a sum over all positions, which stalls in bfloat16."""
    return functools.reduce(jnp.add, (x * w.astype(jnp.promote_types(w.dtype, jnp.float32)) for x, w in pairs))


@op("factor")
def pixel_shuffle(x: Array, factor: int = 2) -> Array:
    """Shuffles as PyTorch's `PixelShuffle` does, from [b, h, w, f²·c] to [b, f·h, f·w, c].

    out[f·h + i, f·w + j, c] = x[h, w, f²·c + f·i + j], where f is `factor`.
    """
    batch, height, width, _ = x.shape
    x = x.reshape(batch, height, width, -1, factor, factor).transpose(0, 1, 4, 2, 5, 3)
    return x.reshape(batch, height * factor, width * factor, -1)


@op("size")
def to_blocks(x: Array, size: int) -> Array:
    """Makes each block one position: [b, size·h, size·w, c] to [b, h, w, size²·c], ordered (row, column, channel)."""
    batch, height, width, channels = x.shape
    x = x.reshape(batch, height // size, size, width // size, size * channels).swapaxes(2, 3)
    return x.reshape(batch, height // size, width // size, -1)


@op("size")
def from_blocks(x: Array, size: int) -> Array:
    """Undoes `to_blocks`: [b, h, w, size²·c] to [b, size·h, size·w, c]."""
    batch, height, width, _ = x.shape
    return x.reshape(batch, height, width, size, -1).swapaxes(2, 3).reshape(batch, height * size, width * size, -1)


@op("factor")
def enlarge(x: Array, *, factor: int) -> Array:
    """Repeats each position along both sides."""
    return x.repeat(factor, axis=1).repeat(factor, axis=2)


def extend(x: Array, multiple: int) -> Array:
    """Repeats the last row and column until both sides divide by `multiple`."""
    rows, columns = (-side % multiple for side in x.shape[1:3])
    return jnp.pad(x, ((0, 0), (0, rows), (0, columns), (0, 0)), mode="edge") if rows or columns else x
