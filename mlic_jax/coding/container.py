"""The `.mlic` file: a header, optional chunks, the tiles and a checksum. docs/format.md is the specification."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from mlic_jax.coding.pieces import Box, tiles
from mlic_jax.errors import BadFileError
from mlic_jax.limits import MAX_PROFILE_BYTES, check_size
from mlic_jax.model.config import CELL, HIGHEST_QUALITY, LOWEST_QUALITY

MAGIC, VERSION = b"MLIC", 1
QUALITY_STEPS = 10_000  # to a quality level
_HEADER = struct.Struct(">4sBB6sHHH")  # magic, version, flags, model, width, height, quality
_GREY, _ALPHA, _PROFILE = 1, 2, 4


class Tile(NamedTuple):
    check: int  # 16 bits of a checksum of ŷ
    stream: bytes


class File(NamedTuple):
    model: bytes
    width: int
    height: int
    quality: float | None  # None for a fixed-rate model
    grey: bool = False
    alpha: bytes = b""  # from `pack_alpha`
    profile: bytes = b""
    tiles: tuple[Tile, ...] = ()

    @property
    def mode(self) -> str:
        """As Pillow names it."""
        return ("L" if self.grey else "RGB") + "A" * bool(self.alpha)

    @property
    def cells(self) -> tuple[int, int]:
        return -(-self.height // CELL), -(-self.width // CELL)

    @property
    def boxes(self) -> list[Box]:
        return tiles(*self.cells)


def pack(file: File) -> bytes:
    flags = _GREY * file.grey | _ALPHA * bool(file.alpha) | _PROFILE * bool(file.profile)
    quality = round((file.quality or 0) * QUALITY_STEPS)
    parts = [file.alpha] * bool(file.alpha) + [zlib.compress(file.profile, 9)] * bool(file.profile)
    parts += [tile.check.to_bytes(2, "big") + tile.stream for tile in file.tiles]
    body = _HEADER.pack(MAGIC, VERSION, flags, file.model, file.width, file.height, quality)
    body += b"".join(len(part).to_bytes(4, "big") for part in parts[:-1]) + b"".join(parts)
    return body + zlib.crc32(body).to_bytes(4, "little")


def check_start(data: bytes) -> None:
    """Refuses what can be refused from the first five bytes."""
    if not data:
        raise BadFileError("the file is empty")
    if not MAGIC.startswith(data[:4]):
        kinds = {b"\x89PNG": "PNG", b"\xff\xd8\xff": "JPEG", b"GIF8": "GIF", b"RIFF": "WebP"}
        kind = next((f"; it looks like a {name} image" for start, name in kinds.items() if data.startswith(start)), "")
        raise BadFileError(f"not a .mlic file{kind}")
    if len(data) > 4 and data[4] != VERSION:
        raise BadFileError(
            f"the file is in format version {data[4]} and this release reads version {VERSION}: "
            "it needs a newer mlic-jax, or is damaged"
        )


def unpack(data: bytes) -> File:
    check_start(data)
    if len(data) < _HEADER.size + 6:
        raise BadFileError("the file is cut short")
    body = data[:-4]
    if zlib.crc32(body) != int.from_bytes(data[-4:], "little"):
        raise BadFileError("the file is damaged, cut short or extended: its checksum does not match")
    _, _, flags, model, width, height, quality = _HEADER.unpack_from(body)
    check_size(width, height, BadFileError)
    if flags & ~(_GREY | _ALPHA | _PROFILE):
        raise BadFileError("the file uses a feature that this release does not know; upgrade mlic-jax")
    file = File(model, width, height, quality / QUALITY_STEPS or None, bool(flags & _GREY))
    if file.quality and not LOWEST_QUALITY <= file.quality <= HIGHEST_QUALITY:
        raise BadFileError(f"the file is malformed: its quality is {file.quality}")

    parts = _split(body[_HEADER.size :], bool(flags & _ALPHA) + bool(flags & _PROFILE) + len(file.boxes))
    alpha = parts.pop(0) if flags & _ALPHA else b""
    profile = _inflate(parts.pop(0), MAX_PROFILE_BYTES, "ICC profile") if flags & _PROFILE else b""
    coded = tuple(Tile(int.from_bytes(part[:2], "big"), part[2:]) for part in parts)
    return file._replace(alpha=alpha, profile=profile, tiles=coded)


def _split(data: bytes, count: int) -> list[bytes]:
    """The lengths of all parts but the last, then the parts."""
    parts, start = [], 4 * (count - 1)
    for i in range(count):
        end = start + int.from_bytes(data[4 * i : 4 * i + 4], "big") if i < count - 1 else len(data)
        if not start + 2 <= end <= len(data):
            raise BadFileError("the file is malformed: its parts do not match its size")
        parts.append(data[start:end])
        start = end
    return parts


def _inflate(data: bytes, limit: int, what: str) -> bytes:
    inflater = zlib.decompressobj()
    try:
        result = inflater.decompress(data, limit + 1)
    except zlib.error as error:
        raise BadFileError(f"the file is malformed: its {what} does not unpack ({error})") from None
    if len(result) > limit or not inflater.eof or inflater.unused_data:
        raise BadFileError(f"the file is malformed: its {what} has the wrong size")
    return result


def pack_alpha(alpha: np.ndarray) -> bytes:
    """A count, then zlib of the plane after that many differences (down, then across): whichever is smallest."""
    zero = np.uint8(0)
    down = np.diff(alpha, axis=0, prepend=zero)
    planes = alpha, down, np.diff(down, axis=1, prepend=zero)
    return min((bytes([count]) + zlib.compress(plane.tobytes()) for count, plane in enumerate(planes)), key=len)


def unpack_alpha(file: File) -> np.ndarray:
    plane = _inflate(file.alpha[1:], file.width * file.height, "alpha")
    if len(plane) != file.width * file.height or file.alpha[0] > 2:
        raise BadFileError("the file is malformed: its alpha does not match the image")
    alpha = np.frombuffer(plane, np.uint8).reshape(file.height, file.width)
    for axis in range(file.alpha[0]):
        alpha = np.cumsum(alpha, axis=axis, dtype=np.uint8)
    return alpha
