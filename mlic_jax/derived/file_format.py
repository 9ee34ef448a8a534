"""What `DerivedCodec` writes: a header, one stream and a checksum. docs/format.md is the specification."""

import math
from typing import NamedTuple

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import Tile
from mlic_jax.derived import probe
from mlic_jax.errors import BadFileError, MlicError

MAGIC = b"MLSG"
_GIVEN, _EXACT, _ON_DEVICE = 1, 2, 4
MAX_VALUES, MAX_AXES = 1 << 26, 16


class Signal(NamedTuple):
    model: bytes
    shape: tuple[int, ...]
    tile: Tile
    probe: bytes = b""  # version 1 has none of these
    given: bytes = b""  # four bytes of checksum, if anything was given
    exact: bytes = b""  # two of the probe's checksum, if the output is exact
    portable: bool = True


def check_shape(shape: tuple[int, ...], error: type[MlicError]) -> None:
    if not 0 < math.prod(shape) <= MAX_VALUES or len(shape) > MAX_AXES:
        raise error(
            f"a signal must have from 1 to {MAX_VALUES:,} values on at most {MAX_AXES} axes, not the shape {shape}; "
            "code a larger one in parts"
        )


def _varint(number: int) -> bytes:
    """Writes seven bits to a byte, the lowest first. All bytes but the last have their top bit set."""
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def pack(signal: Signal) -> bytes:
    sides = b"".join(map(_varint, (len(signal.shape), *signal.shape)))
    flags = _GIVEN * bool(signal.given) | _EXACT * bool(signal.exact) | _ON_DEVICE * (not signal.portable)
    header = [MAGIC, bytes([2]), signal.model, bytes([flags]), signal.probe, signal.given, signal.exact]
    return container.seal(b"".join([*header, sides, signal.tile.to_bytes()]))


def unpack(data: bytes) -> Signal:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadFileError(f"expected the bytes from DerivedCodec.compress, not {type(data).__name__}")
    if not MAGIC.startswith(start := bytes(data[:4])):
        hint = "; this is a .mlic picture, which Codec reads" if start == container.MAGIC else ""
        raise BadFileError(f"these bytes are not from DerivedCodec.compress{hint}")
    body = container.unseal(bytes(data), 14)
    version = body[4]
    flags = body[11] if version == 2 else 0
    if version not in (1, 2) or flags & ~(_GIVEN | _EXACT | _ON_DEVICE):
        raise BadFileError("these bytes are in a newer version of the format; upgrade mlic-jax")
    sizes = [0, 0, 0] if version == 1 else [probe.SIZE, 4 * bool(flags & _GIVEN), 2 * bool(flags & _EXACT)]
    place = 11 if version == 1 else 12
    fields = []
    for size in sizes:
        fields.append(body[place : place + size])
        place += size
    axes, place = _read_varint(body, place)
    shape = []
    for _ in range(min(axes, MAX_AXES + 1)):
        side, place = _read_varint(body, place)
        shape.append(side)
    check_shape(tuple(shape), BadFileError)
    tile = Tile.from_bytes(body[place:])
    return Signal(body[5:11], tuple(shape), tile, fields[0], fields[1], fields[2], not flags & _ON_DEVICE)


def _read_varint(body: bytes, start: int) -> tuple[int, int]:
    """Returns a number and where it ends. A tile's check must still follow."""
    number = 0
    for i, byte in enumerate(body[start : min(start + 4, len(body) - 2)]):
        number |= (byte & 127) << 7 * i
        if byte < 128:
            return number, start + i + 1
    raise BadFileError("the file is malformed: its shape does not match its size")
