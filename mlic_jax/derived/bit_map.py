"""Where in a picture a forward pass spent its bits."""

import collections
import math

import numpy as np
from numpy import ndarray

from mlic_jax.derived.executor import Coded
from mlic_jax.forward.raster import wavefront


class BitMap:
    """The bits of one tile, as the model saw it.

    Each value's bits are stretched over the tile along its spatial axes.
    """

    def __init__(self, height: int, width: int) -> None:
        self._sides = height, width
        self._planes: dict[tuple[int, ...], ndarray] = {}  # one for each resolution
        self._steps = collections.Counter[int]()  # so far, of each `raster`
        self._first: object = None

    def add(self, coded: Coded, numbers: ndarray) -> None:
        if self._first is None or self._first is coded.node:  # a decoder may start again
            self._first = coded.node
            self._planes.clear()
            self._steps.clear()
        bits = np.zeros(coded.shape)
        bits.reshape(-1)[coded.chosen] = _bits(coded, numbers)
        if raster := coded.node.equation.params["raster"]:
            table = wavefront(*raster)
            places = table[self._steps[id(coded.node.equation)] % len(table)]
            self._steps[id(coded.node.equation)] += 1
            plane = np.zeros(raster[:2])
            np.add.at(plane.reshape(-1), places, bits.sum(-1).reshape(-1, len(places)).sum(0))
        else:
            plane = self._plane(bits)
        self._planes[plane.shape] = self._planes.get(plane.shape, 0) + plane

    def between(self, rows: ndarray, columns: ndarray) -> ndarray:
        """Returns the bits in each cell of a grid whose inner lines lie at those pixels."""
        total = np.zeros((len(rows) + 1, len(columns) + 1))
        for plane in self._planes.values():
            total += (
                _shares(len(plane), self._sides[0], rows) @ plane @ _shares(plane.shape[1], self._sides[1], columns).T
            )
        return total

    def _plane(self, bits: ndarray) -> ndarray:
        height, width = self._sides
        for axis in range(1, bits.ndim - 1):
            down, across = bits.shape[axis : axis + 2]
            # Half a checkerboard has half the columns, and a side may have been rounded up.
            fits = any(abs(across - down * width / height / packing) < 1 + width / height for packing in (1, 2))
            if fits and down <= height and (bits.ndim > 3 or height % down == 0):
                return bits.sum(tuple(other for other in range(bits.ndim) if other not in (axis, axis + 1)))
        if bits.ndim > 1 and bits.size:  # a sequence of patches
            patch = max(math.isqrt(height * width // bits.shape[1]), 1)
            if (height // patch) * (width // patch) == bits.shape[1]:
                return bits.sum(0).reshape(height // patch, width // patch, -1).sum(-1)
        return bits.sum().reshape(1, 1)


def _bits(coded: Coded, numbers: ndarray) -> ndarray:
    every = np.arange(len(numbers))
    lower, upper = (coded.tail(every, (numbers + half).astype(np.float32)) for half in (-0.5, 0.5))
    return -np.log2(np.where(numbers == 0, 1 - lower - upper, np.abs(lower - upper)).clip(1e-9, 1))


def _shares(count: int, length: int, lines: ndarray) -> ndarray:
    """Returns [cells, count]: how much of each of `count` equal parts of a length lies in each cell."""
    before = (np.array([0, *lines, length])[:, None] * count / length - np.arange(count)).clip(0, 1)
    return np.diff(before, axis=0)
