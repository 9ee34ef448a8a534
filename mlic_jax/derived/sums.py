"""Products, convolutions and reductions whose bits do not depend on BLAS, threads or the instruction set.

Before a product of k terms, each operand is rounded to ⌊(53 − bits(k)) / 2⌋ bits below the largest of its row or
column. Every partial sum is then exact in float64, in any order. All other sums have a fixed order.
Files from `DerivedCodec` depend on these roundings and orders: none may change.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from mlic_jax.engine import kernels

Combine = Callable[[ndarray, ndarray], ndarray]
Tap = tuple[tuple[int, ...], tuple[slice, ...], tuple[slice, ...]]  # its place in a window; what it reads; and writes
_SHORT = 48  # NumPy is slow along a last axis up to this long
_prepared: dict[int, dict[Hashable, Any]] = {}


def constant(array: ndarray) -> ndarray:
    """Promises that the array will not change, so that it is rounded only once for as long as it lives."""
    if array.ndim > 1 and id(array) not in _prepared:
        _prepared[id(array)] = {}
        weakref.finalize(array, _prepared.pop, id(array), None)
    return array


def _once(array: ndarray, purpose: Hashable, prepare: Callable[[], Any]) -> Any:
    kept = _prepared.get(id(array), {})
    if purpose not in kept:
        kept[purpose] = prepare()
    return kept[purpose]


def tree_reduce(combine: Combine, x: ndarray, axes: Sequence[int], empty: Any) -> ndarray:
    """Combines the first half of the terms with the second, until one is left. An odd term joins the last pair."""
    axes = sorted(axes)
    shape = [side for axis, side in enumerate(x.shape) if axis not in axes]
    terms = np.moveaxis(x, axes, range(len(axes))).reshape(math.prod(x.shape[axis] for axis in axes), *shape)
    if len(terms) == 0:
        return np.full(shape, empty, x.dtype)
    if len(terms) <= _SHORT and terms.strides[0] == terms.itemsize:
        terms = np.ascontiguousarray(terms)
    while half := len(terms) // 2:
        pairs = combine(terms[:half], terms[half : 2 * half])
        if len(terms) % 2:
            pairs[-1:] = combine(pairs[-1:], terms[-1:])
        terms = pairs
    return terms[0]


def _rounded(x: ndarray, axis: int) -> ndarray:
    """Rounds half to even along the axis that will be summed. A line that is not finite throughout becomes NaN."""
    rows = np.ascontiguousarray(np.moveaxis(x, axis, -1), np.float32)
    terms = rows.shape[-1]
    result = np.empty(rows.shape)
    kernels.call("round_rows", rows.size // max(terms, 1), terms, (53 - terms.bit_length()) // 2, rows, result)
    return np.moveaxis(result, -1, axis)


def _operand(x: ndarray, axis: int, dtype: np.dtype) -> ndarray:
    return x.astype(np.int64) if dtype.kind in "iub" else _rounded(x, axis)


def dot(a: ndarray, b: ndarray, *, dimension_numbers: Any, preferred_element_type: Any = None, **_: Any) -> ndarray:
    """Computes `lax.dot_general`."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    dtype = np.dtype(bool if a.dtype.kind in "iub" and b.dtype.kind in "iub" else float)

    def matrices(x: ndarray, summed: Sequence[int], batch: Sequence[int], axis: int) -> tuple[ndarray, list[int]]:
        free = [other for other in range(x.ndim) if other not in (*summed, *batch)]
        groups = (batch, free, summed) if axis == -1 else (batch, summed, free)
        stack = x.transpose(*itertools.chain(*groups)).reshape([math.prod(x.shape[i] for i in g) for g in groups])
        return _operand(stack, axis, dtype), [x.shape[i] for i in free]

    rows, down = _once(a, ("rows", *a_summed, None, *a_batch), lambda: matrices(a, a_summed, a_batch, -1))
    is_dense_layer = id(b) in _prepared and not b_batch and a.dtype == b.dtype == np.float32
    lanes = kernels.library().lanes  # with fewer than eight, BLAS is faster
    if is_dense_layer and preferred_element_type in (None, np.float32) and lanes >= 8 and rows.size and b.size:
        panels, across = _once(b, (lanes, *b_summed), lambda: _panels(*matrices(b, b_summed, (), -2)))
        result = np.empty([*down, *across], np.float32)
        n = math.prod(across)
        kernels.call("multiply_rounded", *rows.shape[1:], n, rows, panels, result)
        return result
    columns, across = _once(b, ("columns", *b_summed, None, *b_batch), lambda: matrices(b, b_summed, b_batch, -2))
    return (rows @ columns).reshape([*(a.shape[i] for i in a_batch), *down, *across])


def _panels(columns: ndarray, across: list[int]) -> tuple[ndarray, list[int]]:
    lanes = kernels.library().lanes
    padded = np.pad(columns[0].astype(np.float32), ((0, 0), (0, -columns.shape[2] % lanes)))
    panels = kernels.empty((padded.shape[1] // lanes, len(padded), lanes), np.float32)
    panels[:] = padded.reshape(len(padded), -1, lanes).swapaxes(0, 1)
    return panels, across


def taps(
    sides: Sequence[int], window: Sequence[int], strides: Any, padding: Any, spacing: Any, dilation: Any
) -> tuple[list[int], Iterator[Tap]]:
    """Returns the output's sides, and each tap that meets the input, row by row.

    `spacing` is that of the input's samples.
    """
    lengths, axes = [], []
    for side, size, stride, (before, after), gap, step in zip(
        sides, window, strides, padding, spacing, dilation, strict=True
    ):
        length = max(((side - 1) * gap + before + after - (size - 1) * step) // stride + 1, 0)
        skip, found = gap // math.gcd(gap, stride), []
        for tap in range(size):
            place = tap * step - before  # of output 0's sample, on the spaced input
            first, last = max(-(place // stride), 0), min(((side - 1) * gap - place) // stride, length - 1)
            first = next((i for i in range(first, first + skip) if (i * stride + place) % gap == 0), last + 1)
            if first <= last:
                reads = slice((first * stride + place) // gap, (last * stride + place) // gap + 1, skip * stride // gap)
                found.append((tap, reads, slice(first, last + 1, skip)))
        lengths.append(length)
        axes.append(found)
    return lengths, (tuple(zip(*each, strict=True)) or ((), (), ()) for each in itertools.product(*axes))  # type: ignore[misc]


def window(combine: Combine, x: ndarray, start: Any, **options: Any) -> ndarray:
    """Computes `lax.reduce_window`."""
    keys = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    sides, places = taps(x.shape, *(options[key] for key in keys))
    result = np.full(sides, start, x.dtype)
    for _, reads, writes in places:
        result[writes] = combine(result[writes], x[reads])
    return result


def convolve(
    x: ndarray, kernel: ndarray, *, dimension_numbers: Any, feature_group_count: int, **options: Any
) -> ndarray:
    """Computes `lax.conv_general_dilated`.

    Each tap is a product over the channels, and the taps are added in order.
    """
    (batch, channels, *spatial), (outputs, inputs, *window), result_axes = dimension_numbers
    x, turned = x.transpose(batch, *spatial, channels), kernel.transpose(*window, inputs, outputs)
    groups = feature_group_count * options["batch_group_count"]
    if options["batch_group_count"] > 1:
        x = np.concatenate(np.split(x, groups), axis=-1)
    keys = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    sides, places = taps(x.shape[1:-1], turned.shape[:-2], *(options[key] for key in keys))
    if turned.shape[-2] == 1 and x.dtype.kind not in "iub":
        result = _depthwise(x, turned, sides, places)
    else:
        grouped = turned.reshape(*turned.shape[:-1], groups, -1).swapaxes(-3, -2)  # [..., groups, in, out]
        weights = _once(kernel, (dimension_numbers[1], groups), lambda: _operand(grouped, -2, x.dtype))
        result = _dense(x, weights, sides, places)
    order = result_axes[0], *result_axes[2:], result_axes[1]
    return result.transpose(np.argsort(order))


def _depthwise(x: ndarray, kernel: ndarray, sides: Sequence[int], places: Iterator[Tap]) -> ndarray:
    """One channel in each group needs no product of matrices. It is summed in float32."""
    x, kernel = x.astype(np.float32, copy=False), kernel.astype(np.float32, copy=False)
    if kernel.shape[-1] > x.shape[-1]:
        x = x.repeat(kernel.shape[-1] // x.shape[-1], axis=-1)
    result = np.zeros((len(x), *sides, x.shape[-1]), np.float32)
    for tap, reads, writes in places:
        result[:, *writes] += x[:, *reads] * kernel[tap][0]
    return result


def _dense(x: ndarray, weights: ndarray, sides: Sequence[int], places: Iterator[Tap]) -> ndarray:
    groups, inputs, outputs = weights.shape[-3:]
    rows = _operand(np.moveaxis(x.reshape(*x.shape[:-1], groups, inputs), -2, 0), -1, x.dtype)
    result = np.zeros((groups, len(x), *sides, outputs), rows.dtype)
    for tap, reads, writes in places:
        seen = rows[:, :, *reads]
        if 8 * seen.size > 7 * rows.size:  # a few rows too many cost less than a copy
            term = (rows.reshape(groups, -1, inputs) @ weights[tap]).reshape(*rows.shape[:-1], outputs)[:, :, *reads]
        else:
            term = (seen.reshape(groups, -1, inputs) @ weights[tap]).reshape(*seen.shape[:-1], outputs)
        result[:, :, *writes] += term
    return np.moveaxis(result, 0, -2).reshape(len(x), *sides, groups * outputs)
