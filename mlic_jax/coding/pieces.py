"""How an image is cut up, to bound memory, and padded, to bound compilation. Sizes are in cells of 16 pixels.

Only `tiles` is part of the file format. The rest changes no result.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mlic_jax import progress

if TYPE_CHECKING:  # `mlic info` needs `tiles`, and should not wait for JAX
    from mlic_jax.model.transforms import Stage

TILE = 128
Box = tuple[slice, slice]
Canvases = Sequence[tuple[int, ...]]
CANVASES = ((8, 8), (24, 24), (32, 48), (48, 32), (48, 48), (64, 64), *itertools.product((8, 64, 96, TILE), repeat=2))
FEW_CANVASES = tuple(shape for shape in CANVASES if shape not in ((24, 24), (48, 32)))


def round_up(n: int, multiple: int) -> int:
    return -(-n // multiple) * multiple


def spans(length: int, most: int, multiple: int = 1) -> list[slice]:
    """The fewest spans of at most `most`, all but the last of one size that divides by `multiple`."""
    size = round_up(-(-length // -(-length // most)), multiple)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def tiles(height: int, width: int) -> list[Box]:
    """The parts of y that are coded independently, row by row."""
    return list(itertools.product(spans(height, TILE, 4), spans(width, TILE, 4)))


def canvas_for(cells: Sequence[int], canvases: Canvases) -> tuple[int, ...]:
    """The smallest that holds a tile."""
    return min((shape for shape in canvases if shape[0] >= cells[0] and shape[1] >= cells[1]), key=math.prod)


def on_canvas(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[h, w, c] as a batch of one, with zeros below and to the right."""
    if x.shape[:2] == shape:
        return x[None]
    padded = np.zeros((1, *shape, x.shape[2]), x.dtype)
    padded[0, : x.shape[0], : x.shape[1]] = x
    return padded


def scaled(box: Box, factor: int) -> Box:
    rows, columns = (slice(span.start * factor, span.stop * factor) for span in box)
    return rows, columns


def extent_of(box: Box) -> tuple[int, int]:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def overlapping(
    cells: tuple[int, ...], piece: int, reach: int, canvases: Canvases
) -> tuple[tuple[int, ...], list[tuple[Box, Box, Box]]]:
    """One canvas for all pieces, and for each: its box, that box with its margin, and the first within the second."""
    axes, sides = [], []
    for length in cells:
        cores = spans(length, piece)
        seen = [slice(max(core.start - reach, 0), min(core.stop + reach, length)) for core in cores]
        axes.append([(c, s, slice(c.start - s.start, c.stop - s.start)) for c, s in zip(cores, seen, strict=True)])
        sides.append(round_up(cores[0].stop, 16) + reach * min(len(cores) - 1, 2))
    boxes = [((r[0], c[0]), (r[1], c[1]), (r[2], c[2])) for r, c in itertools.product(*axes)]
    return canvas_for(cells, canvases) if len(boxes) == 1 else tuple(sides), boxes


def piecewise(
    run: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, stage: "Stage", canvases: Canvases, label: str
) -> np.ndarray:
    """What `run(x, extent)` would give on the whole of x [h, w, c]."""
    cells = tuple(side // stage.before for side in x.shape[:2])
    side = stage.uncut if max(cells) <= stage.uncut else stage.piece
    shape, boxes = overlapping(cells, side, stage.reach, canvases)
    result = None
    for core, seen, inner in progress.track(boxes, label):
        piece = on_canvas(x[scaled(seen, stage.before)], tuple(side * stage.before for side in shape))
        output = np.asarray(run(piece, np.array(extent_of(seen), np.int32)))[0][scaled(inner, stage.after)]
        if len(boxes) == 1:
            return output
        if result is None:
            result = np.empty((*(side * stage.after for side in cells), output.shape[2]), output.dtype)
        result[scaled(core, stage.after)] = output
    assert result is not None
    return result
