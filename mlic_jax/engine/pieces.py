"""How a picture is cut into pieces, to bound memory, and put on a canvas, to bound compilation. Sizes are in cells."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlic_jax.engine.boxes import TILE, Box, Extent, round_up, spans, whole, within

_CANVASES = [(24, 24), (32, 32), (32, 48), (48, 32), (48, 48), *itertools.product((8, 64, 96, TILE), repeat=2)]


class Piece(NamedTuple):
    core: Box
    seen: Box  # the core and its halo
    inner: Box  # the core, within `seen`
    canvas: Extent  # which holds `seen`, and which the other pieces share


def canvas_for(cells: Sequence[int]) -> Extent:
    """Returns the smallest canvas that holds a tile."""
    fitting = [(shape[0], shape[1]) for shape in _CANVASES if shape[0] >= cells[0] and shape[1] >= cells[1]]
    return min(fitting, key=math.prod)


def on_canvas(x: np.ndarray, canvas: Sequence[int], scale: int = 1, fill: float = 0) -> np.ndarray:
    """Pads x [h, w, c] with `fill`, to a batch of one. x has `scale` positions along a cell's side."""
    shape = canvas[0] * scale, canvas[1] * scale
    if x.shape[:2] == shape:
        return x[None]
    padded = np.full((1, *shape, x.shape[2]), fill, x.dtype)
    padded[0, : x.shape[0], : x.shape[1]] = x
    return padded


def largest_side(cells: Extent, halo: int, area: int) -> int:
    """Returns the largest side at which a piece and its halo fit an area, or failing that the width of two halos."""

    def fits(side: int) -> bool:
        return math.prod(spans(length, side)[0].stop + 2 * halo for length in cells) <= area

    smallest = max(2 * halo, 1)
    return next(filter(fits, range(max(cells), smallest, -1)), smallest)


def overlapping(cells: Extent, side: int, halo: int, box: Box | None = None) -> list[Piece]:
    """Returns pieces that cover a box of a picture, or all of it. Their cores' sides are at most `side`."""
    box = box or whole(cells)
    if box == whole(cells) and max(cells) <= min(side, TILE):
        return [Piece(box, box, box, canvas_for(cells))]
    (down, height), (across, width) = (_cut(box[axis], cells[axis], side, halo) for axis in (0, 1))
    pairs = (((rows[0], columns[0]), (rows[1], columns[1])) for rows, columns in itertools.product(down, across))
    return [Piece(core, seen, within(core, seen), (height, width)) for core, seen in pairs]


def _cut(span: slice, length: int, side: int, halo: int) -> tuple[list[tuple[slice, slice]], int]:
    """Cuts one axis. Returns each core with the span that it reads, and the side of their canvas."""
    cores = [slice(span.start + each.start, span.start + each.stop) for each in spans(span.stop - span.start, side)]
    seen = [slice(max(core.start - halo, 0), min(core.stop + halo, length)) for core in cores]
    halos = max((core.start > 0) + (core.stop < length) for core in cores)
    canvas = round_up(cores[0].stop - span.start, 16 if side % 16 == 0 else 8) + halo * halos
    return list(zip(cores, seen, strict=True)), canvas
