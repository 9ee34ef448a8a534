"""A map of texture, and its bytes. docs/format.md is the specification."""

import zlib
from typing import NamedTuple

import numpy as np

from mlic_jax.bitstream.container import inflate
from mlic_jax.engine.boxes import ceil_div
from mlic_jax.errors import BadFileError

SIDES = range(8, 65, 4)  # that a cell may have, in pixels
LEVELS = 16
GRAINS = 17  # none, then eight weak directions and eight strong ones


class Map(NamedTuple):
    side: int
    powers: bytes  # of three octaves, finest first, over the whole picture
    levels: np.ndarray  # of each cell, in half octaves; 0 for no texture
    grains: np.ndarray  # likewise: which way its noise runs
    choices: np.ndarray  # likewise: twice the number of its patch, plus 1 to invert it


def pack(texture: Map) -> bytes:
    """Returns the map's bytes, which are empty if no cell has texture."""
    if not (used := texture.levels > 0).any():
        return b""
    rises = np.diff(texture.levels.ravel(), prepend=0) % LEVELS
    deflater = zlib.compressobj(9, strategy=zlib.Z_RLE)
    parts = [bytes([texture.side]), texture.powers]
    for plane in (rises, texture.grains[used], texture.choices[used]):  # a block each, with a Huffman code of its own
        parts += [deflater.flush(zlib.Z_BLOCK), deflater.compress(plane.astype(np.uint8).tobytes())]
    return b"".join([*parts, deflater.flush()])


def unpack(body: bytes, height: int, width: int) -> Map:
    malformed = BadFileError("the file is malformed: its map of texture does not fit the picture")
    side, powers = body[0], body[1:4]
    if side not in SIDES or not any(powers):
        raise malformed
    shape = ceil_div(height, side), ceil_div(width, side)
    count = shape[0] * shape[1]
    values = np.frombuffer(inflate(body[4:], 3 * count, "map of texture"), np.uint8)
    levels = np.cumsum(values[:count], dtype=np.uint8) % LEVELS
    if len(values) != count + 2 * np.count_nonzero(levels):
        raise malformed
    grains, choices = planes = np.zeros((2, count), np.uint8)
    planes[:, levels > 0] = values[count:].reshape(2, -1)
    if grains.max() >= GRAINS:
        raise malformed
    return Map(side, powers, levels.reshape(shape), grains.reshape(shape), choices.reshape(shape))
