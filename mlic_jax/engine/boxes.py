"""Rectangles on a grid of cells. docs/architecture.md defines the words for the parts of a picture."""

import itertools

import numpy as np

Box = tuple[slice, slice]
Extent = tuple[int, int]
ANCHORS = 1  # the parity of row + column, as in ops/checkerboard.py
TILE = 128  # the most cells along a tile's side
LARGEST_TILE, OVERLAP = 4096, 32  # of a registered model's tiles, in pixels: a side, and what two of them share


def ceil_div(n: int, divisor: int) -> int:
    return -(-n // divisor)


def round_up(n: int, multiple: int) -> int:
    return ceil_div(n, multiple) * multiple


def spans(length: int, most: int, multiple: int = 1) -> list[slice]:
    """Returns the fewest spans of at most `most`, all but the last of one size that divides by `multiple`."""
    size = round_up(ceil_div(length, ceil_div(length, most)), multiple)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def tiles(height: int, width: int) -> list[Box]:
    """Returns the parts of y that are coded independently, row by row. This is part of the file format."""
    return list(itertools.product(spans(height, TILE, 4), spans(width, TILE, 4)))


def even_side(length: int, most: int, multiple: int) -> int:
    """Returns the side of the fewest `overlapping` tiles of at most `most` pixels, which divides by `multiple` as that
    does.
    """
    count = max(ceil_div(length - OVERLAP, most - OVERLAP), 1)
    return min(round_up(max(ceil_div(length - OVERLAP, count), OVERLAP) + OVERLAP, multiple), most)


def overlapping(height: int, width: int, sides: Extent) -> list[Box]:
    """Returns a registered model's tiles in pixels, row by row. This is part of the file format."""
    rows, columns = (
        [slice(start, min(start + side, length)) for start in range(0, max(length - OVERLAP, 1), side - OVERLAP)]
        for length, side in zip((height, width), sides, strict=True)
    )
    return list(itertools.product(rows, columns))


def scaled(box: Box, factor: int) -> Box:
    rows, columns = (slice(span.start * factor, span.stop * factor) for span in box)
    return rows, columns


def whole(extent: Extent) -> Box:
    return slice(0, extent[0]), slice(0, extent[1])


def extent_of(box: Box) -> Extent:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def half_mask(extent: Extent, half: int) -> np.ndarray:
    """Returns [h, w], true on one half of the checkerboard."""
    return np.add.outer(np.arange(extent[0]), np.arange(extent[1])) % 2 == half


def within(box: Box, outer: Box) -> Box:
    """Returns a box as it lies from the corner of another."""
    rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))
    return rows, columns
