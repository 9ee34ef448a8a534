"""Means and variances of VGG's feature maps over a whole picture, in memory that does not grow with it.

One map of a 2048² picture takes a gigabyte. So the network runs on overlapping windows, one at a time. Each counts
only its own part, where the halo hides the window's edge, so the result is that of the whole picture.

    window 0   [ own part         | halo ]
    window 1               [ halo | own part         | halo ]
    window 2                                  [ halo | own part       ]
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SIDE = 768  # about the longest side of a window
_HALO = 112  # relu5_3 sees 105 pixels to each side
_STRIDE = 16  # of relu5_3. Windows start at multiples of it, so that they pool the same pixels together
Maps = Callable[[Array, Array], list[tuple[int, Array]]]  # two pictures -> maps [b, h, w, c], each after its stride


class Moments(NamedTuple):
    size: Array  # the number of positions
    mean: Array  # [b, c]
    variance: Array  # [b, c]


def moments(maps: Maps, x: Array, x_hat: Array) -> list[Moments]:
    """Returns the moments of each map in `maps(x, x_hat)`, over its height and width."""
    height, rows = _windows(x.shape[1])
    width, columns = _windows(x.shape[2])

    def of_window(place: Array | np.ndarray) -> list[Moments]:
        row, column = place
        crops = (jax.lax.dynamic_slice_in_dim(picture, row[0], height, 1) for picture in (x, x_hat))
        found = []
        for stride, values in maps(*(jax.lax.dynamic_slice_in_dim(crop, column[0], width, 2) for crop in crops)):
            own = _owned(row, stride, values.shape[1])[:, None, None] & _owned(column, stride, values.shape[2])[:, None]
            size = own.sum(dtype=values.dtype)
            mean = jnp.where(own, values, 0).sum((1, 2)) / size
            variance = jnp.where(own, jnp.square(values - mean[:, None, None]), 0).sum((1, 2)) / size
            found.append(Moments(size, mean, variance))
        return found

    places = np.array(list(itertools.product(rows, columns)), np.int32)
    if len(places) == 1:
        return of_window(places[0])
    return [_merged(parts) for parts in jax.lax.map(jax.checkpoint(of_window), places)]


def _windows(length: int) -> tuple[int, list[tuple[int, int, int]]]:
    """Returns the windows' common length along one axis, and where each starts and its own part begins and ends."""
    count = max(1, math.ceil((length - 2 * _HALO) / (SIDE - 2 * _HALO)))
    step = (length - 2 * _HALO) // (count * _STRIDE) * _STRIDE
    starts = [index * step for index in range(count)]
    borders = [0, *(start + _HALO for start in starts[1:]), length]
    return length - starts[-1], list(zip(starts, borders[:-1], borders[1:], strict=True))


def _owned(window: Array, stride: int, length: int) -> Array:
    start, begin, end = window
    pixel = start + stride * jnp.arange(length)
    return (begin <= pixel) & (pixel < end)


def _merged(parts: Moments) -> Moments:
    """Merges moments over a leading axis of windows, by the law of total variance."""
    share = (parts.size / parts.size.sum())[:, None, None]
    mean = (share * parts.mean).sum(0)
    return Moments(parts.size.sum(), mean, (share * (parts.variance + jnp.square(parts.mean - mean))).sum(0))
