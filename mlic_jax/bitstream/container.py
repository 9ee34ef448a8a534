"""The `.mlic` file: a header, optional chunks, the tiles and a checksum. docs/format.md is the specification."""

import struct
import zlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from mlic_jax.engine.boxes import LARGEST_TILE, OVERLAP, Box, ceil_div, overlapping, tiles
from mlic_jax.errors import BadFileError
from mlic_jax.images import tags
from mlic_jax.images.depth import Depth
from mlic_jax.images.limits import MAX_OUTLIER_BYTES, MAX_TAG_BYTES, check_size
from mlic_jax.model.config import CELL

MAGIC, VERSIONS = b"MLIC", (1, 2)
QUALITY_STEPS = 10_000  # to a quality level
_QUALITIES = {1: (1, 6), 2: (0, 10)}  # that each version holds
_HEADER = struct.Struct(">4sBB6sHH")  # magic, version, flags, model, width, height
_GREY, _ALPHA, _PROFILE = 1, 2, 4


class Chunk(NamedTuple):
    letter: str
    title: str
    limit: int  # the most bytes that it holds
    form: Literal["exact", "plain", "zlib"]  # just so many, or up to so many, or up to so many once unpacked


def _tag(letter: str, name: str) -> Chunk:
    title, size = tags.ALL[name]
    return Chunk(letter, title, size or MAX_TAG_BYTES, "exact" if size else "zlib")


# Every chunk of version 2. A release refuses an upper-case letter that it does not know, and skips a lower-case one.
# So whatever changes how samples are read is upper-case.
CHUNKS = {
    "alpha": Chunk("A", "alpha", 2**32 - 1, "plain"),
    "depth": Chunk("D", "bit depth", 5, "exact"),
    "tiling": Chunk("F", "size of tiles", 4, "exact"),
    "neutral": Chunk("G", "mark of grey in RGB", 1, "exact"),
    "device": Chunk("O", "mark of a file that is not portable", 64, "plain"),
    "steps": Chunk("S", "map of steps", 2**24, "zlib"),
    "tuning": Chunk("T", "steps by frequency", 15, "exact"),
    "cICP": _tag("c", "cICP"),
    "exif": _tag("e", "exif"),
    "gAMA": _tag("g", "gAMA"),
    "cHRM": _tag("h", "cHRM"),
    "probe": Chunk("k", "decoder's probe", 256, "plain"),
    "cLLI": _tag("l", "cLLI"),
    "mDCV": _tag("m", "mDCV"),
    "texture": Chunk("n", "map of texture", 2**24, "plain"),
    "outliers": Chunk("o", "list of outliers", MAX_OUTLIER_BYTES, "zlib"),
    "profile": Chunk("p", "ICC profile", MAX_TAG_BYTES, "zlib"),
    "probe at its quality": Chunk("q", "decoder's probe", 256, "plain"),
    "pHYs": _tag("r", "pHYs"),
    "time": _tag("t", "time"),
    "xmp": _tag("x", "xmp"),
}
NEUTRAL = b"\1"  # that chunk's only body
TILING = struct.Struct(">HH")  # the height and width of a registered model's tiles


class Tile(NamedTuple):
    check: int  # 16 bits of a checksum of ŷ
    stream: bytes

    def to_bytes(self) -> bytes:
        return self.check.to_bytes(2) + self.stream

    @classmethod
    def from_bytes(cls, part: bytes) -> "Tile":
        return cls(int.from_bytes(part[:2]), part[2:])


class File(NamedTuple):
    model: bytes
    width: int
    height: int
    quality: float | None  # None for a fixed-rate model
    grey: bool = False
    alpha: bytes = b""  # from `pack_alpha`
    profile: bytes = b""
    tiles: tuple[Tile, ...] = ()
    tags: Mapping[str, bytes] = MappingProxyType({})
    chunks: Mapping[str, bytes] = MappingProxyType({})  # the bodies of all others, by their names in `CHUNKS`

    @property
    def depth(self) -> Depth | None:
        """None for 8 bits."""
        return Depth.from_bytes(self.chunks["depth"]) if "depth" in self.chunks else None

    @property
    def bits(self) -> int:
        return self.depth.bits if self.depth else 8

    @property
    def neutral(self) -> bool:
        """Whether it is RGB with R = G = B."""
        return "neutral" in self.chunks

    @property
    def mode(self) -> str:
        """The picture's mode, as Pillow names it at 8 bits."""
        return ("L" if self.grey else "RGB") + ("A" if self.alpha else "")

    @property
    def cells(self) -> tuple[int, int]:
        return ceil_div(self.height, CELL), ceil_div(self.width, CELL)

    @property
    def boxes(self) -> list[Box]:
        """The tiles' boxes: in cells, or for a registered model in pixels."""
        if "tiling" not in self.chunks:
            return tiles(*self.cells)
        sides = TILING.unpack(self.chunks["tiling"])
        if not all(2 * OVERLAP <= side <= LARGEST_TILE for side in sides):
            raise BadFileError("the file is malformed: its size of tiles is impossible")
        return overlapping(self.height, self.width, (sides[0], sides[1]))


def pack(file: File) -> bytes:
    """Returns the file's bytes, in format 1 if that can hold it."""
    lowest, highest = _QUALITIES[1]
    fits = not file.tags and not file.chunks and (file.quality is None or lowest <= file.quality <= highest)
    return seal(_pack_1(file) if fits else _pack_2(file))


def _pack_1(file: File) -> bytes:
    flags, parts = _GREY if file.grey else 0, []
    if file.alpha:
        flags, parts = flags | _ALPHA, [file.alpha]
    if file.profile:
        flags, parts = flags | _PROFILE, [*parts, zlib.compress(file.profile, 9)]
    header = _HEADER.pack(MAGIC, 1, flags, file.model, file.width, file.height)
    quality = round((file.quality or 0) * QUALITY_STEPS)
    return header + quality.to_bytes(2) + join(parts + [tile.to_bytes() for tile in file.tiles])


def _pack_2(file: File) -> bytes:
    chunks = {}
    for name, body in {"alpha": file.alpha, "profile": file.profile, **file.tags, **file.chunks}.items():
        chunks[CHUNKS[name].letter] = zlib.compress(body, 9) if body and CHUNKS[name].form == "zlib" else body
    header = _HEADER.pack(MAGIC, 2, _GREY if file.grey else 0, file.model, file.width, file.height)
    quality = 0 if file.quality is None else 1 + round(file.quality * QUALITY_STEPS)
    typed = (kind.encode() + len(body).to_bytes(4) + body for kind, body in sorted(chunks.items()) if body)
    return b"".join([header, quality.to_bytes(3), *typed, b"\0", join([tile.to_bytes() for tile in file.tiles])])


def check_start(data: bytes) -> None:
    """Refuses what can be refused from the first five bytes."""
    if not data:
        raise BadFileError("the file is empty")
    if not MAGIC.startswith(data[:4]):
        kinds = {b"\x89PNG": "PNG", b"\xff\xd8\xff": "JPEG", b"GIF8": "GIF", b"RIFF": "WebP"}
        kind = next((f"; it looks like a {name} image" for start, name in kinds.items() if data.startswith(start)), "")
        raise BadFileError(f"not a .mlic file{kind}")
    if len(data) > 4 and data[4] not in VERSIONS:
        raise BadFileError(
            f"the file is in format version {data[4]} and this release reads up to version {VERSIONS[-1]}: "
            "it needs a newer mlic-jax, or is damaged"
        )


def unpack(data: bytes) -> File:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadFileError(f"expected the bytes of a .mlic file, not {type(data).__name__}")
    check_start(data := bytes(data))
    body = unseal(data, _HEADER.size + 4)
    _, version, flags, model, width, height = _HEADER.unpack_from(body)
    check_size(width, height, BadFileError)
    if flags & ~(_GREY | _ALPHA | _PROFILE if version == 1 else _GREY):
        raise BadFileError("the file uses a feature that this release does not know; upgrade mlic-jax")
    file, rest = File(model, width, height, None, bool(flags & _GREY)), body[_HEADER.size :]
    file = _unpack_1(file, flags, rest) if version == 1 else _unpack_2(file, rest)
    lowest, highest = _QUALITIES[version]
    if file.quality is not None and not lowest <= file.quality <= highest:
        raise BadFileError(f"the file is malformed: its quality is {file.quality}")
    return file


def _unpack_1(file: File, flags: int, data: bytes) -> File:
    parts = split(data[2:], (flags & (_ALPHA | _PROFILE)).bit_count() + len(file.boxes))
    return file._replace(
        quality=int.from_bytes(data[:2]) / QUALITY_STEPS or None,
        alpha=parts.pop(0) if flags & _ALPHA else b"",
        profile=inflate(parts.pop(0), MAX_TAG_BYTES, "ICC profile") if flags & _PROFILE else b"",
        tiles=tuple(map(Tile.from_bytes, parts)),
    )


def _unpack_2(file: File, data: bytes) -> File:
    steps, (chunks, rest) = int.from_bytes(data[:3]), _read_chunks(data[3:])
    names = {chunk.letter: name for name, chunk in CHUNKS.items()}
    if unknown := [kind for kind in chunks if not ord(kind) & 0x20 and kind not in names]:
        raise BadFileError(f"the file needs a chunk {unknown[0]!r} that this release does not know; upgrade mlic-jax")
    found = {names[kind]: _body(CHUNKS[names[kind]], body) for kind, body in chunks.items() if kind in names}
    file = file._replace(
        quality=(steps - 1) / QUALITY_STEPS if steps else None,
        alpha=found.pop("alpha", b""),
        profile=found.pop("profile", b""),
        tags={name: body for name, body in found.items() if name in tags.ALL},
        chunks={name: body for name, body in found.items() if name not in tags.ALL},
    )
    if file.depth and not file.depth.sound:
        raise BadFileError("the file is malformed: its bit depth or its range of samples is impossible")
    if file.neutral and (file.grey or file.chunks["neutral"] != NEUTRAL):
        raise BadFileError("the file is malformed: its mark of grey in RGB is wrong")
    return file._replace(tiles=tuple(map(Tile.from_bytes, split(rest, len(file.boxes)))))


def _body(chunk: Chunk, stored: bytes) -> bytes:
    body = inflate(stored, chunk.limit, chunk.title) if chunk.form == "zlib" else stored
    if not (chunk.limit if chunk.form == "exact" else 1) <= len(body) <= chunk.limit:
        raise BadFileError(f"the file is malformed: its {chunk.title} has the wrong size")
    return body


def _read_chunks(data: bytes) -> tuple[dict[str, bytes], bytes]:
    """Returns each chunk's body by its type, and what follows them."""
    chunks, start, last = {}, 0, 0
    while data[start : start + 1] != b"\0":
        end = start + 5 + int.from_bytes(data[start + 1 : start + 5])
        if not start + 5 < end < len(data) or data[start] <= last:
            raise BadFileError("the file is malformed: its chunks are out of order or do not match its size")
        chunks[chr(data[start])], last, start = data[start + 5 : end], data[start], end
    return chunks, data[start + 1 :]


def seal(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(4, "little")


def unseal(data: bytes, least: int) -> bytes:
    """Verifies the checksum and returns the bytes before it, of which there are at least `least`."""
    if len(data) < least + 4:
        raise BadFileError("the file is cut short")
    if zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise BadFileError("the file is damaged, cut short or extended: its checksum does not match")
    return data[:-4]


def join(parts: Sequence[bytes]) -> bytes:
    """Returns the lengths of all parts but the last, then the parts."""
    return b"".join([*(len(part).to_bytes(4) for part in parts[:-1]), *parts])


def split(data: bytes, count: int) -> list[bytes]:
    parts, start = [], 4 * (count - 1)
    for i in range(count):
        end = start + int.from_bytes(data[4 * i : 4 * i + 4]) if i < count - 1 else len(data)
        if not start + 2 <= end <= len(data):
            raise BadFileError("the file is malformed: its parts do not match its size")
        parts.append(data[start:end])
        start = end
    return parts


def inflate(data: bytes, limit: int, what: str) -> bytes:
    inflater = zlib.decompressobj()
    try:
        result = inflater.decompress(data, limit + 1)
    except zlib.error as error:
        raise BadFileError(f"the file is malformed: its {what} does not unpack ({error})") from None
    if len(result) > limit or not inflater.eof or inflater.unused_data:
        raise BadFileError(f"the file is malformed: its {what} has the wrong size")
    return result


def pack_alpha(alpha: np.ndarray) -> bytes:
    """Returns a count, then zlib of the plane after that many differences (down, then across): whichever is least."""
    zero, stored = alpha.dtype.type(0), alpha.dtype.newbyteorder(">")
    down = np.diff(alpha, axis=0, prepend=zero)
    planes = (plane.astype(stored, copy=False) for plane in (alpha, down, np.diff(down, axis=1, prepend=zero)))
    return min((bytes([count]) + zlib.compress(plane.tobytes()) for count, plane in enumerate(planes)), key=len)


def unpack_alpha(file: File) -> np.ndarray:
    dtype = np.dtype(np.uint16 if file.depth else np.uint8)
    plane = inflate(file.alpha[1:], size := file.width * file.height * dtype.itemsize, "alpha")
    if len(plane) != size or file.alpha[0] > 2:
        raise BadFileError("the file is malformed: its alpha does not match the image")
    alpha = np.frombuffer(plane, dtype.newbyteorder(">")).astype(dtype, copy=False).reshape(file.height, file.width)
    for axis in range(file.alpha[0]):
        alpha = np.cumsum(alpha, axis=axis, dtype=dtype)
    if alpha.max() >= 2**file.bits:
        raise BadFileError("the file is malformed: its alpha is past its bit depth")
    return alpha
