"""What `DerivedCodec` writes: a header, one stream and a checksum. docs/format.md is the specification."""

import math
from typing import NamedTuple

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import Tile
from mlic_jax.errors import BadFileError, MlicError

MAGIC, VERSION = b"MLSG", 1
MAX_VALUES, MAX_AXES = 1 << 26, 16


class Signal(NamedTuple):
    model: bytes
    shape: tuple[int, ...]
    tile: Tile


def check_shape(shape: tuple[int, ...], error: type[MlicError]) -> None:
    if not 0 < math.prod(shape) <= MAX_VALUES or len(shape) > MAX_AXES:
        raise error(
            f"a signal must have from 1 to {MAX_VALUES:,} values on at most {MAX_AXES} axes, not the shape {shape}; "
            "code a larger one in parts"
        )


def _seven_bits_each(number: int) -> bytes:
    """The lowest first. All bytes but the last have their top bit set."""
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _seven_bits_each(number >> 7)


def pack(signal: Signal) -> bytes:
    sides = b"".join(map(_seven_bits_each, (len(signal.shape), *signal.shape)))
    return container.seal(MAGIC + bytes([VERSION]) + signal.model + sides + signal.tile.to_bytes())


def unpack(data: bytes) -> Signal:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadFileError(f"expected the bytes from DerivedCodec.compress, not {type(data).__name__}")
    if not MAGIC.startswith(start := bytes(data[:4])):
        hint = "; this is a .mlic picture, which Codec reads" if start == container.MAGIC else ""
        raise BadFileError(f"these bytes are not from DerivedCodec.compress{hint}")
    body = container.unseal(bytes(data), 14)
    if body[4] != VERSION:
        raise BadFileError(f"these bytes are in version {body[4]} of the format; upgrade mlic-jax")
    shape, side, shift, place = list[int](), 0, 0, 12
    while len(shape) < body[11]:
        if place >= len(body) - 2 or shift > 21:
            raise BadFileError("the file is malformed: its shape does not match its size")
        side, shift = side | (body[place] & 127) << shift, shift + 7
        if body[place] < 128:
            shape, side, shift = [*shape, side], 0, 0
        place += 1
    check_shape(tuple(shape), BadFileError)
    return Signal(body[5:11], tuple(shape), Tile.from_bytes(body[place:]))
