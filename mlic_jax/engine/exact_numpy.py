"""The arithmetic of exact.py in NumPy, bit for bit, for jobs too short to be worth compiling.

Products are taken in float64, where BLAS is fast. They are exact there, in any order, as no sum reaches 2³¹.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mlic_jax.engine import threads
from mlic_jax.engine.exact import FRACTION, LIMIT, MAX_POSITIONS, ONE, TABLES, Weights
from mlic_jax.engine.float_numpy import padded
from mlic_jax.engine.products import BITS

Sum = Callable[[np.ndarray, np.ndarray], np.ndarray]
_TILES = 768  # of Winograd's at a time, so that the work stays in the processor's cache
_STRIP = 2048  # positions


def _in_strips(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """For work on each position alone, whose temporary arrays are several times the size of its result."""

    def run(x: np.ndarray, *weights: Any) -> np.ndarray:
        if x.ndim != 4 or (count := min(x[..., 0].size // _STRIP, x.shape[1])) < 2:
            return function(x, *weights)
        return np.concatenate([function(strip, *weights) for strip in np.array_split(x, count, axis=1)], axis=1)

    return run


def _peak(x: np.ndarray) -> float:
    return max(float(x.max(initial=0)), -float(x.min(initial=0)))


def saturate(x: np.ndarray) -> np.ndarray:
    return (x if _peak(x) <= LIMIT else x.clip(-LIMIT, LIMIT)).astype(np.int32, copy=False)


def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return saturate(a + b)


def _sum_for(terms: int, peak: float) -> Sum:
    """Saturation is rare, so it is left out of a sum that cannot reach it."""
    return np.add if terms * (peak + 1) <= LIMIT else add


def _bit_length(x: np.ndarray) -> np.ndarray:
    return np.frexp(x)[1]


def _shift_down(x: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return (x + ((1 << shift) >> 1)) >> shift


def rescale(x: np.ndarray, shift: np.ndarray) -> np.ndarray:
    x = x.astype(np.int64, copy=False)
    down = _shift_down(x, np.clip(shift, 0, 40).astype(np.int64))
    if np.min(shift) > 0:
        return down.astype(np.int32)
    up = np.clip(-shift, 0, 29)
    return np.where(shift > 0, down, np.maximum(np.minimum(x, LIMIT >> up), -(LIMIT >> up)) << up).astype(np.int32)


def _times_fraction(x: np.ndarray, fraction: np.ndarray | int) -> np.ndarray:
    return ((x.astype(np.int64) * fraction + ONE // 2) >> FRACTION).astype(np.int32)


def _towards_zero(x: np.ndarray, positive: np.ndarray | int) -> np.ndarray:
    """x / positive. The quotient of two 32-bit numbers never rounds up to a whole number in float64."""
    return (x / positive).astype(np.int32)


def _row_max(x: np.ndarray) -> np.ndarray:
    """x.max(-1, keepdims=True), which NumPy does slowly where rows are short."""
    if x.shape[-1] > 32 or x.strides[-1] != x.itemsize:
        return x.max(-1, keepdims=True)
    return np.ascontiguousarray(x.reshape(-1, x.shape[-1]).T).max(0).reshape(*x.shape[:-1], 1)


def _shift_for(x: np.ndarray, bits: int, axis: int = -1) -> np.ndarray:
    peaks = _row_max(np.abs(x)) if axis == -1 else np.abs(x).max(axis, keepdims=True)
    return np.maximum(_bit_length(peaks) - bits, 0)


def _shorten(x: np.ndarray, bits: int, axis: int = -1) -> tuple[np.ndarray, np.ndarray]:
    shift = _shift_for(x, bits, axis)
    return _shift_down(x, shift), shift


def _rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows rounded as `_shorten` does, but left at their own scale, in float64; and their shifts."""
    shift = _shift_for(x, BITS)
    step = 1 << shift
    rounded = x + (step >> 1)
    rounded &= -step
    return rounded.astype(np.float64), shift


def _product(rows: np.ndarray, shift: np.ndarray, taps: Weights) -> tuple[np.ndarray, float]:
    """`_rows` [..., n, in] times taps [..., in, out], and a bound on the result's magnitudes."""
    tap_shift = taps.shift[..., None, :]
    result = rows @ taps.mantissa.astype(np.float64)
    result *= np.ldexp(1.0, -tap_shift)
    if (peak := _peak(result)) >= 1 << 29:
        return rescale(np.ldexp(result, tap_shift - shift), tap_shift - shift), LIMIT
    result += 0.5
    return np.floor(result, out=result).astype(np.int32), peak


def _threads_for(rows: np.ndarray, kernel: Weights) -> int | None:
    """Only wide layers have taps that are worth sharing out."""
    return None if rows.size * kernel.shift.shape[1] > 4e6 else 1


def conv(x: np.ndarray, kernel: Weights, bias: np.ndarray) -> np.ndarray:
    size = math.isqrt(len(kernel.shift))
    if size == 4:
        return add(_winograd(x, kernel), bias)
    return (_in_strips(_by_taps) if size == 1 else _by_taps)(x, kernel, bias, size)


def _by_taps(x: np.ndarray, kernel: Weights, bias: np.ndarray, size: int) -> np.ndarray:
    # With the padded rows laid end to end, each tap reads one run of positions.
    wide = padded(x, size // 2) if size > 1 else x
    (rows, shift), stride = _rows(wide.reshape(-1, x.shape[3])), wide.shape[2]
    count = len(rows) - (size - 1) * (stride + 1)
    total = np.empty((len(rows), kernel.shift.shape[1]), np.int32)
    total[:], bound = bias, _peak(np.asarray(bias))

    def product(tap: int) -> tuple[np.ndarray, float]:
        run = slice(start := tap // size * stride + tap % size, start + count)
        return _product(rows[run], shift[run], Weights(kernel.mantissa[tap], kernel.shift[tap]))

    for term, peak in threads.in_order(product, range(size * size), _threads_for(rows, kernel)):
        total[:count] += term
        if (bound := bound + peak + 1) > LIMIT:
            total = saturate(total)
    return total.reshape(*wide.shape[:3], -1)[:, : x.shape[1], : x.shape[2]]


def _winograd(x: np.ndarray, kernel: Weights) -> np.ndarray:
    batch, height, width, channels = x.shape
    down, across = (height + 1) // 2, (width + 1) // 2
    wide = np.zeros((batch, 2 * down + 2, 2 * across + 2, channels), np.int32)
    wide[:, 1 : height + 1, 1 : width + 1] = x
    result = np.empty((batch, down, 2, across, 2, kernel.shift.shape[1]), np.int32)
    plus, step = _sum_for(4, _peak(x)), max(_TILES // across, 1)
    for top in range(0, down, step):
        _winograd_strip(wide[:, 2 * top : 2 * (top + step) + 2], kernel, plus, result[:, top : top + step])
    return result.reshape(batch, 2 * down, 2 * across, -1)[:, :height, :width]


def _winograd_strip(x: np.ndarray, kernel: Weights, plus: Sum, result: np.ndarray) -> None:
    def split(x: np.ndarray, axis: int) -> list[np.ndarray]:
        a, b, c, d = (x[(*[slice(None)] * axis, slice(i, x.shape[axis] - 3 + i, 2))] for i in range(4))
        parts = [a - c, b + c, c - b, b - d]
        return parts if plus is np.add else [saturate(part) for part in parts]

    def product(place: tuple[int, ...]) -> tuple[np.ndarray, float]:
        i, j = place
        part = parts[i][j]
        tap = Weights(kernel.mantissa[4 * j + i], kernel.shift[4 * j + i])
        term, peak = _product(*_rows(part.reshape(-1, part.shape[3])), tap)
        return term.reshape(*part.shape[:3], -1), peak

    parts = [split(down, 2) for down in split(x, 1)]
    terms, peaks = zip(*threads.in_order(product, np.ndindex(4, 4), _threads_for(parts[0][0], kernel)), strict=True)
    total = _sum_for(9, max(peaks))

    def merge(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> list[np.ndarray]:
        return [total(total(a, b), c), b - c - d if total is np.add else add(add(b, -c), -d)]

    for j, column in enumerate(zip(*(merge(*terms[4 * i : 4 * i + 4]) for i in range(4)), strict=True)):
        result[:, :, 0, :, j], result[:, :, 1, :, j] = merge(*column)


def depthwise(x: np.ndarray, kernel: Weights, bias: np.ndarray) -> np.ndarray:
    """Each product is rounded alone. So the sum of what rounding drops, which fits 16 bits a tap, is taken off."""
    (_, height, width, channels), size = x.shape, math.isqrt(len(kernel.mantissa))
    wide = padded(x, size // 2)
    patches = np.lib.stride_tricks.sliding_window_view(wide.astype(np.float64), (size, size), (1, 2))
    total = np.einsum("bhwcij,ijc->bhwc", patches, kernel.mantissa.reshape(size, size, -1).astype(np.float64))
    low, dropped = (
        wide.astype(np.uint16).reshape(*wide.shape[:2], -1),
        np.zeros((len(x), height, width * channels), "i4"),
    )
    for (i, j), row in zip(np.ndindex(size, size), np.tile(kernel.mantissa.astype(np.uint16), width), strict=True):
        rest = low[:, i : i + height, j * channels : (j + width) * channels] * row
        rest += ONE // 2
        rest &= ONE - 1
        dropped += rest
    total -= dropped.reshape(total.shape)
    total += size * size * ONE // 2
    scaled = total * np.ldexp(1.0, -kernel.shift)
    if _peak(scaled) >= 1 << 29:
        return add(rescale(total / ONE, kernel.shift - FRACTION), bias)
    scaled += 0.5
    return add(np.floor(scaled, out=scaled).astype(np.int32), bias)


def _matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.astype(np.float64) @ b.astype(np.float64)


def similarity(queries: np.ndarray, keys: np.ndarray, scale: float) -> np.ndarray:
    bits = (31 - queries.shape[-1].bit_length()) // 2
    (q, q_shift), (k, k_shift) = (_shorten(np.ascontiguousarray(x), bits) for x in (queries, keys))
    products = _matmul(np.ldexp(q, q_shift - FRACTION), np.ascontiguousarray(np.ldexp(k, k_shift).swapaxes(-1, -2)))
    if _peak(products) >= 1 << 29:
        shift = FRACTION - q_shift - k_shift.swapaxes(-1, -2)
        return _times_fraction(rescale(np.ldexp(products, shift), shift), round(scale * ONE)).clip(
            -(LIMIT >> 1), LIMIT >> 1
        )
    for factor in (1, round(scale * ONE) / ONE):
        products *= factor
        products += 0.5
        np.floor(products, out=products)
    return products.astype(np.int32).clip(-(LIMIT >> 1), LIMIT >> 1)


def attend(logits: np.ndarray, values: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
    assert logits.shape[-1] <= MAX_POSITIONS
    if where is not None and not where.any():
        return np.zeros((*logits.shape[:-1], values.shape[-1]), np.int32)
    if where is not None and not where.all():
        logits, values = logits[..., where], values[..., where, :]
    if logits.ndim > 1 and logits.size > 1 << 24:  # quadratic attention, in parts to bound memory
        halves = np.array_split(logits, 2, axis=-2)
        return np.concatenate([attend(half, values) for half in halves], axis=-2)
    logits = saturate(logits)
    weights = _decays().take(_row_max(logits) - logits, mode="clip")
    ones = np.ones((weights.shape[-1], 1))
    weights = _shift_down(weights, np.maximum(_bit_length(weights @ ones) - 17, 0)).astype(np.float64)
    total = np.maximum(weights @ ones, 1)
    values, shift = _shorten(values, 13, axis=-2)
    sums = _matmul(weights, values)
    sums += np.copysign(total // 2, sums)
    return saturate(_towards_zero(sums, total) << shift)


@_in_strips
def layer_norm(x: np.ndarray, scale: Weights, bias: np.ndarray) -> np.ndarray:
    width = x.shape[-1]
    x, shift = _shorten(x, 19)
    epsilon = round(math.sqrt(width * 1e-5) * ONE) >> shift
    row = np.concatenate([x - _towards_zero(x.sum(-1, keepdims=True), width), epsilon], axis=-1)
    row = rescale(row, _bit_length(_row_max(np.abs(row))) - FRACTION)
    factor = exp(170348 - (log_magnitude((row * row // width).sum(-1, keepdims=True, dtype=np.int32) - ONE) >> 1))
    return depthwise(_times_fraction(factor, row[..., :-1]), scale, bias)


@functools.cache
def _table(name: str) -> np.ndarray:
    """The interpolated table, at every x up to its end."""
    table = TABLES[name]
    return (table[:-1, None] + ((np.diff(table)[:, None] * np.arange(256, dtype=np.int32) + 128) >> 8)).ravel()


@functools.cache
def _decays() -> np.ndarray:
    """exp(-x), up to where it is zero for good."""
    power = np.arange(0, -12 * ONE, -1, dtype=np.int32)
    power += _times_fraction(power, 14506)
    return _shift_down(_table("exp2").take(power & (ONE - 1)), -(power >> FRACTION))


def gelu(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) - _table("gelu")[: 8 * ONE + 1].take(np.abs(x), mode="clip")


def half_tanh(x: np.ndarray) -> np.ndarray:
    return np.sign(x) * _table("half_tanh")[: 8 * ONE + 1].take(np.abs(x), mode="clip")


@_in_strips
def exp(x: np.ndarray) -> np.ndarray:
    x = x.clip(-16 * ONE, 10 * ONE)
    power = x + _times_fraction(x, 14506)
    # No saturation: e¹⁰ is below the limit.
    return (np.ldexp(_table("exp2").take(power & (ONE - 1)), power >> FRACTION) + 0.5).astype(np.int32)


@_in_strips
def log_magnitude(x: np.ndarray) -> np.ndarray:
    size = np.abs(x) + ONE
    octaves = (size.astype(np.float64).view(np.int64) >> 52).astype(np.int32) - (1023 + FRACTION)  # the exponent
    return _table("log1p").take((size >> octaves) - ONE) + octaves * 22713
