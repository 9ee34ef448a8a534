"""JAX's primitives that move data about, in NumPy. What XLA leaves open is fixed here: ties, repeats, stray indexes."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view


def broadcast(x: ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> ndarray:
    sides = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions).tolist()) if x.ndim > 1 else x
    return np.broadcast_to(x.reshape([sides.get(axis, 1) for axis in range(len(shape))]), shape)


def iota(*, shape: Sequence[int], dimension: int, **_: Any) -> ndarray:
    return broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def static_slice(x: ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def split(x: ndarray, *, sizes: Sequence[int], axis: int, **_: Any) -> list[ndarray]:
    ends = itertools.accumulate(sizes, initial=0)
    return [x[(slice(None),) * axis + (slice(*span),)] for span in itertools.pairwise(ends)]


def _box(shape: Sequence[int], starts: Sequence[ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    corner = (min(max(int(start), 0), side - size) for start, side, size in zip(starts, shape, sizes, strict=True))
    return tuple(slice(start, start + size) for start, size in zip(corner, sizes, strict=True))


def dynamic_slice(x: ndarray, *starts: ndarray, slice_sizes: Sequence[int], **_: Any) -> ndarray:
    return x[_box(x.shape, starts, slice_sizes)]


def dynamic_update(x: ndarray, update: ndarray, *starts: ndarray, **_: Any) -> ndarray:
    result = x.copy()
    result[_box(x.shape, starts, update.shape)] = update
    return result


def pad(x: ndarray, fill: ndarray, *, padding_config: Any, **_: Any) -> ndarray:
    sides, placed, kept = [], [], []
    for side, (before, after, between) in zip(x.shape, padding_config, strict=True):
        spread, start = side + max(side - 1, 0) * between, max(before, 0)
        sides.append(start + spread + max(after, 0))
        placed.append(slice(start, start + spread, between + 1))
        kept.append(slice(max(-before, 0), sides[-1] + min(after, 0)))
    result = np.full(sides, fill, x.dtype)
    result[tuple(placed)] = x
    return result[tuple(kept)]


def select(which: ndarray, *cases: ndarray, **_: Any) -> ndarray:
    if which.ndim == 0:
        return cases[min(max(int(which), 0), len(cases) - 1)]
    if which.dtype == bool and len(cases) == 2 and cases[0].itemsize == 4:
        # np.where branches, and so is several times slower on a mask that it cannot predict, as a leaky ReLU's.
        no, yes = (case.view(np.uint32) for case in cases)
        bits = no ^ yes
        bits *= which
        bits ^= no
        return bits.view(cases[0].dtype)
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which if which.dtype == bool else which >= number, case, result)
    return result


def _taken_axis(shape: tuple[int, ...], batch: int, numbers: Any, sizes: Any) -> int:
    """Returns the axis, if a gather is a `take` along one; and else −1."""
    if len(numbers.start_index_map) != 1 or numbers.operand_batching_dims:
        return -1
    (axis,) = numbers.start_index_map
    kept = (*range(axis), *range(axis + batch, len(shape) - 1 + batch))
    whole = tuple(sizes) == (*shape[:axis], 1, *shape[axis + 1 :])
    return axis if whole and numbers.collapsed_slice_dims == (axis,) and numbers.offset_dims == kept else -1


def gather(
    x: ndarray, indexes: ndarray, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any, **_: Any
) -> ndarray:
    numbers, batch = dimension_numbers, indexes.shape[:-1]
    if mode == lax.GatherScatterMode.CLIP and (axis := _taken_axis(x.shape, len(batch), numbers, slice_sizes)) >= 0:
        return x.take(indexes[..., 0].astype(np.intp), axis, mode="clip")
    starts, inside = [np.zeros([1] * (len(batch) + 1), np.intp)] * x.ndim, np.ones((*batch, 1), bool)
    for column, axis in enumerate(numbers.start_index_map):
        wanted = indexes[..., column, None].astype(np.intp)
        starts[axis] = wanted.clip(0, x.shape[axis] - slice_sizes[axis])
        inside &= starts[axis] == wanted
    for axis, along in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        starts[axis] = iota(shape=inside.shape, dimension=along)
    result = sliding_window_view(x, slice_sizes)[tuple(np.broadcast_to(start, inside.shape) for start in starts)]
    if mode == lax.GatherScatterMode.FILL_OR_DROP and not inside.all():
        result[~inside] = fill_value
    gone = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    result = result.reshape([*batch, *(size for axis, size in enumerate(slice_sizes) if axis not in gone)])
    return np.moveaxis(result, range(len(batch), result.ndim), numbers.offset_dims)


def scatter(
    combine: Callable[[ndarray, ndarray], ndarray],
    x: ndarray,
    indexes: ndarray,
    updates: ndarray,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> ndarray:
    """Updates of one element are applied in the row-major order of `updates`."""
    window, gone, index_map, batching, along = dimension_numbers
    sizes = iter(updates.shape[axis] for axis in window)
    targets = gather(
        np.arange(x.size).reshape(x.shape),
        indexes,
        dimension_numbers=lax.GatherDimensionNumbers(window, gone, index_map, batching, along),
        slice_sizes=[1 if axis in (*gone, *batching) else next(sizes) for axis in range(x.ndim)],
        mode=mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP,
        fill_value=-1,
    ).ravel()
    result, targets, updates = x.flatten(), targets[targets >= 0], updates.ravel()[targets >= 0]
    if isinstance(combine, np.ufunc):
        combine.at(result, targets, updates)
        return result.reshape(x.shape)
    while len(targets):
        now, first = np.unique(targets, return_index=True)
        result[now] = combine(result[now], updates[first])
        targets, updates = np.delete(targets, first), np.delete(updates, first)
    return result.reshape(x.shape)


def sort(*arrays: ndarray, dimension: int, num_keys: int, **_: Any) -> list[ndarray]:
    """Always stable."""
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in arrays]


def top_k(x: ndarray, *, k: int, axis: int = -1, **_: Any) -> list[ndarray]:
    """Of equal values, the earlier comes first."""
    backwards = np.argsort(np.flip(x, axis), axis, kind="stable")
    order = x.shape[axis] - 1 - np.flip(backwards, axis).take(range(k), axis)
    return [np.take_along_axis(x, order, axis), order]


def bitcast(x: ndarray, *, new_dtype: Any, **_: Any) -> ndarray:
    ratio = np.dtype(new_dtype).itemsize / x.itemsize
    shape = x.shape[:-1] if ratio > 1 else x.shape if ratio == 1 else (*x.shape, math.ceil(1 / ratio))
    unsigned_zero = (x.ravel() + x.dtype.type(0)).astype(x.dtype)
    return unsigned_zero.view(new_dtype).reshape(shape)
