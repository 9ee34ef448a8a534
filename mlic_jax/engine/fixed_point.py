"""The numbers of the exact arithmetic, and its weights and tables, which both back ends share.

A number is an int32 with 15 fractional bits, saturated to ±LIMIT so that two can always be added.
Before a matrix product each row is scaled by its own power of two, to at most 2¹³. No weight is larger,
and the magnitudes in a column sum to less than 2¹⁸. So no sum can leave int32, in whatever order it is added.

This is the file format (docs/format.md). It must never change.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlic_jax.engine import portable

FRACTION = 15
ONE = 1 << FRACTION
LIMIT = (1 << 30) - 1
MAX_POSITIONS = 1 << 14  # keys of one softmax
ROW_BITS = 13
PENALTY = -100 * ONE  # on the logit of a cell that is no anchor


class Weights(NamedTuple):
    """mantissa · 2^-shift, with one shift for each output channel (and each tap of a dense kernel)."""

    mantissa: Any  # for a dense kernel, int16 or a `products.Matrix`
    shift: Any


def to_fixed(x: ArrayLike) -> np.ndarray:
    return np.clip(np.rint(np.asarray(x, np.float64) * ONE), -LIMIT, LIMIT).astype(np.int32)


def to_float(fixed: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    return np.multiply(fixed, np.float32(1 / ONE), out=out, dtype=np.float32)


def epsilon(width: int) -> int:
    """Returns LayerNorm's ε, in the form of one more element of a row."""
    return round(math.sqrt(width * 1e-5) * ONE)


def for_op(op: str, place: int, constant: np.ndarray) -> Any:
    """Returns what an op takes in that place, for any constant but a convolution's kernel."""
    if op in ("depthwise", "layer_norm") and place == 1:
        return channel_weights(constant)
    if op == "local_attention":  # its position table is added without saturation
        return np.clip(to_fixed(constant), -(LIMIT >> 2), LIMIT >> 2)
    return to_fixed(constant)


def dense_weights(kernel: np.ndarray) -> Weights:
    """Quantises [k, k, in, out] to [taps, in, out], with shifts [taps, out]. A 3×3 kernel has Winograd's 16 taps."""
    taps = _winograd_taps(kernel.astype(np.float64)) if len(kernel) == 3 else kernel.reshape(-1, *kernel.shape[2:])
    mantissas, shifts = zip(*(_quantize(tap, 31 - ROW_BITS, ROW_BITS) for tap in taps), strict=True)
    return Weights(np.stack(mantissas, dtype=np.int16, casting="unsafe"), np.stack(shifts))


def _winograd_taps(kernel: np.ndarray) -> Iterator[np.ndarray]:
    """Yields the taps of G·kernel·Gᵀ, by column and then by row. The product is taken down, and then across."""

    def spread(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Iterator[np.ndarray]:
        yield from (a, (a + b + c) / 2, (a - b + c) / 2, c)

    rows = [spread(*row) for row in spread(*kernel)]
    return (tap for column in zip(*rows, strict=True) for tap in column)


def channel_weights(kernel: np.ndarray) -> Weights:
    """Quantises a depthwise kernel [k, k, 1, c] or gains [c] to [k², c], with shifts [c]."""
    return Weights(*_quantize(kernel.reshape(-1, kernel.shape[-1]), FRACTION, FRACTION))


def _quantize(columns: np.ndarray, sum_bits: int, peak_bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Scales each column so that its magnitudes sum to below 2^sum_bits, and none is past 2^peak_bits."""
    assert len(columns) < 1 << sum_bits - 5  # so that a margin of 1/64 covers the rounding
    size = np.abs(columns, dtype=np.float64)
    peak = np.frexp(size.max(axis=0))[1]
    size *= np.ldexp(1.0, 24 - peak)
    total = np.ceil(size, out=size).sum(axis=0)  # whole numbers below 2⁵³: exact in any order
    shift = (np.minimum(sum_bits + 24 - np.frexp(total * (65 / 64))[1], peak_bits) - peak).astype(np.int32)
    return np.rint(np.multiply(columns, np.ldexp(1.0, shift), out=size), out=size).astype(np.int32), shift


_STEPS = np.arange(8 * 128 + 2) / 128  # 0 to 8, and one more entry to interpolate towards
TABLES = {
    "gelu": to_fixed(_STEPS * portable.normal_cdf(-_STEPS)),  # relu(x) - gelu(x), at |x|
    "half_tanh": to_fixed(portable.tanh(_STEPS) / 2),
    "exp2": to_fixed(portable.exp(_STEPS[:130] * portable.LN2)),
    "log1p": to_fixed(portable.log1p(_STEPS[:130])),
}


# An entry and its slope share a word, so that a look-up needs one gather.
PACKED_TABLES = {name: table[:-1] << 10 | np.diff(table) + 512 for name, table in TABLES.items()}
