"""The exact arithmetic in JAX. It is the file format (docs/format.md), and the reference for the kernels."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax.engine import fixed_point, products
from mlic_jax.engine.fixed_point import FRACTION, LIMIT, MAX_POSITIONS, ONE, PACKED_TABLES, ROW_BITS, Weights

_STRIP = 2304  # positions at a time, to bound a convolution's memory. It changes no result


def saturate(x: Array) -> Array:
    return lax.clamp(np.int32(-LIMIT), x, np.int32(LIMIT))


def add(a: Array, b: Array) -> Array:
    return saturate(a + b)


def _bit_length(x: Array) -> Array:
    return 32 - lax.clz(x)


def _max_bit_length(x: Array, axis: int) -> Array:
    """Returns the bit length of the largest |x| along an axis, which is that of all of them joined by OR.

    Do not take their maximum: for an H100, CUDA 12.9 and 13.0 assemble max(max(a, -b), c) without its minus sign.
    """
    joined = lax.reduce(jnp.abs(x), np.int32(0), lax.bitwise_or, (axis % x.ndim,))
    return _bit_length(jnp.expand_dims(joined, axis))


def _shift_down(x: Array, shift: Array | int) -> Array:
    """Returns x · 2^-shift for 0 ≤ shift ≤ 30 and |x| ≤ LIMIT, rounded half up."""
    return (x + ((1 << shift) >> 1)) >> shift


def rescale(x: Array, shift: Array | int) -> Array:
    """Returns x · 2^-shift for any shift, rounded half up and saturated."""
    down = ((x >> jnp.clip(shift - 1, 0, 31)) + 1) >> 1
    up = jnp.clip(-shift, 0, 29)
    return jnp.where(shift > 0, down, jnp.clip(x, -(LIMIT >> up), LIMIT >> up) << up)


def _times_fraction(x: Array, fraction: Array | int) -> Array:
    """Returns x · fraction for |fraction| ≤ ONE, rounded half up; in two parts, as the product has 45 bits."""
    return (x >> FRACTION) * fraction + (((x & (ONE - 1)) * fraction + ONE // 2) >> FRACTION)


def _divide(x: Array, positive: Array) -> Array:
    """Rounds half away from zero."""
    return lax.div(x + jnp.sign(x) * (positive >> 1), jnp.broadcast_to(positive, x.shape))


def _shorten(x: Array, bits: int, axis: int = -1) -> tuple[Array, Array]:
    """Scales each row (or column) down by the least power of two that leaves it within ±2^bits, and returns both."""
    x = lax.optimization_barrier(x)  # or all that leads to x is computed twice, once in a scalar loop
    shift = jnp.maximum(_max_bit_length(x, axis) - bits, 0)
    return _shift_down(x, shift), shift


def _padded(x: Array, size: int) -> Array:
    return jnp.pad(x, [(size // 2,) * 2 if axis in (1, 2) else (0, 0) for axis in range(x.ndim)])


def _product(rows: Array, shift: Array, tap: Weights) -> Array:
    """Multiplies shortened rows [n, in] by one tap of a kernel."""
    return rescale(products.multiply(rows, tap.mantissa), tap.shift - shift)


@jax.jit
def conv(x: Array, kernel: Weights, bias: Array) -> Array:
    """Convolves at stride 1. Each tap is a matrix product, and they are added up with saturation."""
    size = math.isqrt(len(kernel.shift))
    if size == 4:
        return add(_winograd(x, kernel), bias)
    shortened = _shorten(_padded(x, size), ROW_BITS)

    def add_tap(tap: Array | int, total: Array) -> Array:
        corner = (0, tap // size, tap % size, 0)
        seen = (lax.dynamic_slice(part, corner, (*x.shape[:3], part.shape[3])) for part in shortened)
        rows, shift = (part.reshape(len(total), -1) for part in seen)
        return add(total, _product(rows, shift, jax.tree.map(lambda part: part[tap], kernel)))

    total = jnp.broadcast_to(bias, (x.size // x.shape[3], kernel.shift.shape[1]))
    total = add_tap(0, total) if size == 1 else lax.fori_loop(0, size * size, add_tap, total)
    return total.reshape(*x.shape[:3], -1)


def _winograd(x: Array, kernel: Weights) -> Array:
    """Convolves by Winograd's F(2×2, 3×3), which takes 16 products for each 2×2 outputs in place of 36."""
    batch, height, width, _ = x.shape
    count = min(-(-height * width // _STRIP), (height + 1) // 2)
    span = 2 * -(-height // (2 * count))
    x = jnp.pad(x, ((0, 0), (1, 1 + count * span - height), (1, 1 + width % 2), (0, 0)))
    if count == 1:
        return _winograd_strip(x, kernel)[:, :height, :width]
    starts = span * jnp.arange(count, dtype=jnp.int32)
    strips = lax.map(lambda start: _winograd_strip(lax.dynamic_slice_in_dim(x, start, span + 2, 1), kernel), starts)
    return strips.swapaxes(0, 1).reshape(batch, count * span, *strips.shape[3:])[:, :height, :width]


def _winograd_strip(x: Array, kernel: Weights) -> Array:
    """Convolves one strip. It is already padded, and its sides are even."""
    batch, rows, columns, channels = len(x), x.shape[1] // 2 - 1, x.shape[2] // 2 - 1, x.shape[3]
    x = x.reshape(batch, rows + 1, 2, -1, 2, channels)

    def split(a: Array, b: Array, c: Array, d: Array) -> list[Array]:
        return [add(a, -c), add(b, c), add(c, -b), add(b, -d)]

    def merge(a: Array, b: Array, c: Array, d: Array) -> list[Array]:
        return [add(add(a, b), c), add(add(b, -c), -d)]

    down = jnp.concatenate(split(*(x[:, i // 2 : i // 2 + rows, i % 2] for i in range(4))))
    parts = jnp.concatenate(split(*(down[:, :, j // 2 : j // 2 + columns, j % 2] for j in range(4))))
    rows_and_shifts = _shorten(parts.reshape(16, -1, channels), ROW_BITS)  # by column, then by row
    terms = jax.vmap(_product)(*rows_and_shifts, kernel)
    across = jnp.concatenate(merge(*terms.reshape(4, 4, batch, rows, 1, columns, -1)), axis=-1)
    return jnp.concatenate(merge(*across), axis=2).reshape(batch, 2 * rows, 2 * columns, -1)


@jax.jit
def depthwise(x: Array, kernel: Weights, bias: Array) -> Array:
    (height, width), size = x.shape[1:3], math.isqrt(len(kernel.mantissa))
    x, taps = _padded(x, size), zip(np.ndindex(size, size), kernel.mantissa, strict=True)
    total = functools.reduce(jnp.add, (_times_fraction(x[:, i : i + height, j : j + width], w) for (i, j), w in taps))
    return add(rescale(total, kernel.shift - FRACTION), bias)


@functools.partial(jax.jit, static_argnums=2)
def similarity(queries: Array, keys: Array, scale: float) -> Array:
    bits = (31 - queries.shape[-1].bit_length()) // 2
    (q, q_shift), (k, k_shift) = _shorten(queries, bits), _shorten(keys, bits)
    logits = _times_fraction(rescale(q @ k.mT, FRACTION - q_shift - k_shift.mT), round(scale * ONE))
    return jnp.clip(logits, -(LIMIT >> 1), LIMIT >> 1)  # leaves room for a position bias and a mask


@jax.jit
def attend(logits: Array, values: Array, where: Array | None = None) -> Array:
    """Returns softmax(logits) · values. The weights sum to below 2¹⁷ + 2¹³ and the values are cut to 13 bits."""
    assert logits.shape[-1] <= MAX_POSITIONS
    logits = saturate(logits)
    if where is not None:
        logits, values = jnp.where(where, logits, -LIMIT), jnp.where(where[:, None], values, 0)
    logits = lax.optimization_barrier(logits)
    weights = exp(logits - logits.max(-1, keepdims=True))
    if where is not None:
        weights = jnp.where(where, weights, 0)
    weights = lax.optimization_barrier(weights)
    total = weights.sum(-1, keepdims=True, dtype=jnp.int32)
    weights = lax.optimization_barrier(_shift_down(weights, jnp.maximum(_bit_length(total) - 17, 0)))
    total = jnp.maximum(weights.sum(-1, keepdims=True, dtype=jnp.int32), 1)
    values, shift = _shorten(values, 13, axis=-2)
    return saturate(_divide(weights @ values, total) << shift)


@jax.jit
def layer_norm(x: Array, scale: Weights, bias: Array) -> Array:
    width = x.shape[-1]
    total = functools.partial(jnp.sum, axis=-1, keepdims=True, dtype=jnp.int32)
    x, shift = _shorten(x, 19)
    epsilon = fixed_point.epsilon(width) >> shift
    row = jnp.concatenate([x - lax.div(total(x), np.int32(width)), epsilon], axis=-1)
    row = rescale(row, _max_bit_length(row, -1) - FRACTION)
    # 1 / √v is exp(-ln(v) / 2). The constant is ln(2¹⁵) / 2.
    factor = exp(170348 - (log_magnitude(total(lax.div(row * row, np.int32(width))) - ONE) >> 1))
    return depthwise(_times_fraction(factor, row[..., :-1]), scale, bias)


def _look_up(name: str, x: Array) -> Array:
    """Interpolates a table at 0 ≤ x ≤ its end."""
    packed = jnp.asarray(PACKED_TABLES[name])
    x = lax.optimization_barrier(x)  # or all that leads to x is fused into the gather, which is not vectorised
    word = packed.at[(x >> 8).astype(jnp.uint32)].get(mode="promise_in_bounds")
    return (word >> 10) + ((((word & 1023) - 512) * (x & 255) + 128) >> 8)


@jax.jit
def gelu(x: Array) -> Array:
    return jnp.maximum(x, 0) - _look_up("gelu", jnp.minimum(jnp.abs(x), 8 * ONE))


@jax.jit
def half_tanh(x: Array) -> Array:
    return jnp.sign(x) * _look_up("half_tanh", jnp.minimum(jnp.abs(x), 8 * ONE))


@jax.jit
def exp(x: Array) -> Array:
    x = jnp.clip(x, -16 * ONE, 10 * ONE)
    power = x + _times_fraction(x, 14506)  # x · log₂e
    return rescale(_look_up("exp2", power & (ONE - 1)), -(power >> FRACTION))


@jax.jit
def log_magnitude(x: Array) -> Array:
    """Returns ln(1 + |x|)."""
    size = jnp.abs(x) + ONE
    octaves = _bit_length(size) - FRACTION - 1
    return _look_up("log1p", (size >> octaves) - ONE) + octaves * 22713  # ln 2
