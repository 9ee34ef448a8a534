"""How a picture is cut into pieces, to bound memory, and put on a canvas, to bound compilation. Sizes are in cells."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlic_jax.engine.boxes import TILE, Box, Extent, extent_of, round_up, spans

_CANVASES = [(24, 24), (32, 32), (32, 48), (48, 32), (48, 48), *itertools.product((8, 64, 96, TILE), repeat=2)]


class Piece(NamedTuple):
    core: Box
    seen: Box  # the core and its halo
    inner: Box  # the core, within `seen`
    canvas: Extent  # which holds `seen`, and which the other pieces share


def canvas_for(cells: Sequence[int]) -> Extent:
    """The smallest that holds a tile."""
    fitting = [(shape[0], shape[1]) for shape in _CANVASES if shape[0] >= cells[0] and shape[1] >= cells[1]]
    return min(fitting, key=math.prod)


def on_canvas(x: np.ndarray, canvas: Sequence[int], scale: int = 1, fill: float = 0) -> np.ndarray:
    """[h, w, c] as a batch of one, with `fill` below and to the right. x has `scale` positions to a cell's side."""
    shape = canvas[0] * scale, canvas[1] * scale
    if x.shape[:2] == shape:
        return x[None]
    padded = np.full((1, *shape, x.shape[2]), fill, x.dtype)
    padded[0, : x.shape[0], : x.shape[1]] = x
    return padded


def overlapping(cells: Sequence[int], side: int, reach: int, box: Box | None = None) -> list[Piece]:
    """Returns pieces that cover a box of a picture, or all of it. Their cores' sides are at most `side`."""
    axes = []
    for length, span in zip(cells, box or (slice(0, cells[0]), slice(0, cells[1])), strict=True):
        cores = [slice(span.start + each.start, span.start + each.stop) for each in spans(span.stop - span.start, side)]
        seen = [slice(max(core.start - reach, 0), min(core.stop + reach, length)) for core in cores]
        halos = max((core.start > 0) + (core.stop < length) for core in cores)
        room = round_up(cores[0].stop - span.start, 16 if side % 16 == 0 else 8) + reach * halos
        axes.append(
            [(c, s, slice(c.start - s.start, c.stop - s.start), room) for c, s in zip(cores, seen, strict=True)]
        )
    pieces = [Piece(*zip(rows, columns, strict=True)) for rows, columns in itertools.product(*axes)]
    is_whole = extent_of(pieces[0].core) == tuple(cells)
    return [pieces[0]._replace(canvas=canvas_for(cells))] if is_whole else pieces
