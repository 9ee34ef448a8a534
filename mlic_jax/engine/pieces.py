"""How a picture is cut into pieces, to bound memory, and put on a canvas, to bound compilation. Sizes are in cells."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mlic_jax.engine import workload
from mlic_jax.engine.boxes import TILE, Box, Extent, round_up, scaled, spans
from mlic_jax.model.config import Stage

_CANVASES = [(24, 24), (32, 32), (32, 48), (48, 32), (48, 48), *itertools.product((8, 64, 96, TILE), repeat=2)]


class Piece(NamedTuple):
    core: Box
    seen: Box  # the core and its halo
    inner: Box  # the core, within `seen`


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


def overlapping(cells: Sequence[int], side: int, reach: int) -> tuple[Extent, list[Piece]]:
    """Pieces whose cores have sides of at most `side` and halos of `reach`, and one canvas for them all."""
    axes, sides = [], []
    for length in cells:
        cores = spans(length, side)
        seen = [slice(max(core.start - reach, 0), min(core.stop + reach, length)) for core in cores]
        axes.append([(c, s, slice(c.start - s.start, c.stop - s.start)) for c, s in zip(cores, seen, strict=True)])
        sides.append(round_up(cores[0].stop, 16 if side % 16 == 0 else 8) + reach * min(len(cores) - 1, 2))
    pieces = [Piece(*zip(rows, columns, strict=True)) for rows, columns in itertools.product(*axes)]
    return canvas_for(cells) if len(pieces) == 1 else (sides[0], sides[1]), pieces


def piecewise(run: Callable[[np.ndarray, Extent], np.ndarray], x: np.ndarray, stage: Stage, label: str) -> np.ndarray:
    """What `run(piece, canvas)` would give on the whole of x [h, w, c]."""
    cells = x.shape[0] // stage.before, x.shape[1] // stage.before
    if stage.piece is None:
        return run(x, cells)
    canvas, pieces = overlapping(cells, stage.piece, stage.reach)
    if len(pieces) == 1:
        return run(x, canvas)
    result = None
    outputs = workload.spread(lambda piece: run(x[scaled(piece.seen, stage.before)], canvas), pieces, label)
    for (core, _, inner), output in zip(pieces, outputs, strict=True):
        if result is None:
            result = np.empty((cells[0] * stage.after, cells[1] * stage.after, output.shape[2]), output.dtype)
        result[scaled(core, stage.after)] = output[scaled(inner, stage.after)]
    assert result is not None
    return result
