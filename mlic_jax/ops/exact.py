"""Integer forms of the entropy model's primitives, which give the same bits on every backend.

A number is an int32 with 15 fractional bits, saturated to ±LIMIT so that two can always be added.
Before a matrix product each row is scaled by its own power of two, so that its length is at most 2¹⁵.
Weight columns have length below 2¹⁶. By Cauchy-Schwarz no partial sum can then leave int32, in any order.

This arithmetic is the file format (docs/format.md). It must never change.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mlic_jax.ops import portable

FRACTION = 15
ONE = 1 << FRACTION
LIMIT = (1 << 30) - 1
MAX_CHANNELS = 4096  # inputs of one matrix product
MAX_POSITIONS = 1 << 14  # keys of one softmax


class Weights(NamedTuple):
    """mantissa · 2^-shift, with one shift for each output channel (and each tap of a dense kernel)."""

    mantissa: Array
    shift: Array


def to_fixed(x: ArrayLike) -> np.ndarray:
    return np.clip(np.rint(np.asarray(x, np.float64) * ONE), -LIMIT, LIMIT).astype(np.int32)


def dense_weights(kernel: np.ndarray) -> Weights:
    """[k, k, in, out] to taps [k², in, out] whose columns have length below 2¹⁶ - 128."""
    taps = kernel.reshape(-1, *kernel.shape[2:]).astype(np.float64)
    peak = np.frexp(np.abs(taps).max(axis=1, keepdims=True))[1]
    coarse = np.ceil(np.abs(taps) * np.ldexp(1.0, 16 - peak))
    energy = (coarse * coarse).sum(axis=1, keepdims=True)  # whole numbers below 2⁵³: exact in any order
    return _weights(taps, 32 - peak - (np.frexp(energy * (65 / 64))[1] + 1) // 2)


def channel_weights(kernel: np.ndarray) -> Weights:
    """A depthwise kernel [k, k, 1, c] or gains [c] to taps [k², c] whose magnitudes sum to at most 1."""
    taps = kernel.reshape(-1, kernel.shape[-1]).astype(np.float64)
    total = functools.reduce(np.add, np.abs(taps))
    return _weights(taps, FRACTION - np.frexp(total * (65 / 64))[1])


def _weights(taps: np.ndarray, shift: np.ndarray) -> Weights:
    mantissa = np.rint(taps * np.ldexp(1.0, shift)).astype(np.int32)
    return Weights(jax.device_put(mantissa), jax.device_put(shift.astype(np.int32)))


def saturate(x: Array) -> Array:
    return lax.clamp(np.int32(-LIMIT), x, np.int32(LIMIT))


def add(a: Array, b: Array) -> Array:
    return saturate(a + b)


def _bit_length(x: Array) -> Array:
    return 32 - lax.clz(x)


def _shift_down(x: Array, shift: Array | int) -> Array:
    """x · 2^-shift for 0 ≤ shift ≤ 30 and |x| ≤ LIMIT, rounded half up."""
    return (x + ((1 << shift) >> 1)) >> shift


def rescale(x: Array, shift: Array | int) -> Array:
    """x · 2^-shift for any shift, rounded half up and saturated."""
    down = ((x >> jnp.clip(shift - 1, 0, 31)) + 1) >> 1
    up = jnp.clip(-shift, 0, 30)
    return jnp.where(shift > 0, down, jnp.clip(x, -(LIMIT >> up), LIMIT >> up) << up)


def _times_fraction(x: Array, fraction: Array | int) -> Array:
    """x · fraction for |fraction| ≤ ONE, rounded half up; in two parts, as the product has 45 bits."""
    return (x >> FRACTION) * fraction + (((x & (ONE - 1)) * fraction + ONE // 2) >> FRACTION)


def _divide(x: Array, positive: Array) -> Array:
    """Rounds half away from zero."""
    return lax.div(x + jnp.sign(x) * (positive >> 1), jnp.broadcast_to(positive, x.shape))


def _excess_length(x: Array) -> Array:
    """The power of two that brings each row's length to at most 2¹⁵, from an upper bound on that length."""
    assert x.shape[-1] <= MAX_CHANNELS
    size = jnp.abs(x)
    coarseness = jnp.maximum(_bit_length(size.max(-1, keepdims=True)) - 9, 0)
    energy = jnp.square((size >> coarseness) + 1).sum(-1, keepdims=True, dtype=jnp.int32)
    return coarseness + ((_bit_length(energy) + 1) >> 1) - 15


def _shorten(x: Array) -> tuple[Array, Array]:
    shift = jnp.maximum(_excess_length(x), 0)
    return _shift_down(x, shift), shift


def _shifted(x: Array, size: int) -> list[Array]:
    """What each tap of a size × size kernel sees, row by row."""
    (height, width), reach = x.shape[1:3], size // 2
    x = jnp.pad(x, ((0, 0), (reach, reach), (reach, reach), (0, 0)))
    return [x[:, i : i + height, j : j + width] for i in range(size) for j in range(size)]


@jax.jit
def conv(x: Array, kernel: Weights, bias: Array) -> Array:
    """A convolution at stride 1: one matrix product for each tap, added up with saturation."""
    size = math.isqrt(len(kernel.mantissa))
    rows, shifts = (_shifted(part, size) for part in _shorten(x))
    total = bias
    for tap, (row, shift) in enumerate(zip(rows, shifts, strict=True)):
        total = add(total, rescale(row @ kernel.mantissa[tap], kernel.shift[tap] - shift))
    return total


@jax.jit
def depthwise(x: Array, kernel: Weights, bias: Array) -> Array:
    taps = zip(_shifted(x, math.isqrt(len(kernel.mantissa))), kernel.mantissa, strict=True)
    total = functools.reduce(jnp.add, (_times_fraction(seen, weight) for seen, weight in taps))
    return add(rescale(total, kernel.shift - FRACTION), bias)


@functools.partial(jax.jit, static_argnums=2)
def similarity(queries: Array, keys: Array, scale: float) -> Array:
    (q, q_shift), (k, k_shift) = _shorten(queries), _shorten(keys)
    logits = _times_fraction(rescale(q @ k.mT, FRACTION - q_shift - k_shift.mT), round(scale * ONE))
    return jnp.clip(logits, -(LIMIT >> 1), LIMIT >> 1)  # leaves room for a position bias and a mask


@jax.jit
def attend(logits: Array, values: Array, where: Array | None = None) -> Array:
    """softmax(logits) · values. The weights sum to below 2¹⁷ + 2¹³ and the values are cut to 13 bits."""
    assert logits.shape[-1] <= MAX_POSITIONS
    logits = saturate(logits)
    if where is not None:
        logits, values = jnp.where(where, logits, -LIMIT), jnp.where(where[:, None], values, 0)
    weights = exp(logits - logits.max(-1, keepdims=True))
    if where is not None:
        weights = jnp.where(where, weights, 0)
    total = weights.sum(-1, keepdims=True, dtype=jnp.int32)
    weights = _shift_down(weights, jnp.maximum(_bit_length(total) - 17, 0))
    total = jnp.maximum(weights.sum(-1, keepdims=True, dtype=jnp.int32), 1)
    shift = jnp.maximum(_bit_length(jnp.abs(values).max(-2, keepdims=True)) - 13, 0)
    return saturate(_divide(weights @ _shift_down(values, shift), total) << shift)


@jax.jit
def layer_norm(x: Array, scale: Weights, bias: Array) -> Array:
    width = x.shape[-1]
    total = functools.partial(jnp.sum, axis=-1, keepdims=True, dtype=jnp.int32)
    centred = saturate(x - (total(x // width) + total(x % width) // width))
    # Epsilon enters as one more element of the row.
    epsilon = jnp.full_like(x[..., :1], round(math.sqrt(width * 1e-5) * ONE))
    row = jnp.concatenate([centred, epsilon], axis=-1)
    row = rescale(row, _excess_length(row))
    unit = _divide(row[..., :-1] << FRACTION, _square_root(total(row * row)))
    normal = _times_fraction(unit << 6, round(math.sqrt(width) * (ONE >> 6)))
    return depthwise(normal, scale, bias)


def _square_root(x: Array) -> Array:
    """floor(√x) for 2²⁴ ≤ x < 2³¹, by Newton's method from above."""
    root = jnp.full_like(x, 46341)
    for _ in range(8):
        root = jnp.minimum(root, (root + lax.div(x, root)) >> 1)
    return root


_STEPS = np.arange(8 * 128 + 2) / 128  # 0 to 8, and one more entry to interpolate towards
TABLES = {
    "gelu": to_fixed(_STEPS * portable.normal_cdf(-_STEPS)),  # relu(x) - gelu(x), at |x|
    "half_tanh": to_fixed(portable.tanh(_STEPS) / 2),
    "exp2": to_fixed(portable.exp(_STEPS[:130] * portable.LN2)),
    "log1p": to_fixed(portable.log1p(_STEPS[:130])),
}


def _look_up(name: str, x: Array) -> Array:
    """Interpolates a table at 0 ≤ x ≤ its end. An entry and its slope share a word, to need one gather."""
    table = TABLES[name]
    packed = jnp.asarray(table[:-1] << 10 | np.diff(table) + 512)
    word = packed.at[x >> 8].get(mode="clip")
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
    """ln(1 + |x|)."""
    size = jnp.abs(x) + ONE
    octaves = _bit_length(size) - FRACTION - 1
    return _look_up("log1p", (size >> octaves) - ONE) + octaves * 22713  # ln 2
