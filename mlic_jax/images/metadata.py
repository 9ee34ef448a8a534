"""EXIF, XMP, print resolution and the file's time. EXIF is edited in place, so that makers' notes stay valid."""

import contextlib
import re
import struct
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

from mlic_jax.images import losses, tags
from mlic_jax.images.picture import Picture

ORIENTATION, _EXIF_DIRECTORY, _INTEROPERABILITY, _COLOUR_SPACE = 0x0112, 0x8769, 0xA005, 0xA001
# Sizes, resolutions, versions and the program's name. Nobody misses a block that holds only these.
_ROUTINE = {
    *(0x100, 0x101, 0x102, 0x103, 0x106, ORIENTATION, 0x115, 0x11A, 0x11B, 0x11C, 0x128, 0x131, 0x213),
    *(_EXIF_DIRECTORY, 0x9000, 0x9101, 0xA000, _COLOUR_SPACE, 0xA002, 0xA003, _INTEROPERABILITY),
}
_RESOLUTIONS = 0x11A, 0x11B
_ACROSS_AND_DOWN = (_RESOLUTIONS, (0xA002, 0xA003), (0xA20E, 0xA20F))  # resolution, size, the sensor's resolution
_THUMBNAILS = (0x201, 0x202), (0x111, 0x117)  # the tags of its offsets and sizes: as a JPEG, and as strips
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>)\s*)[2-8]""")
_ROUTINE_COMMENT = re.compile(
    rb"CREATOR: gd-jpeg|Created (with|by GIMP)|File written by|Lavc|AppleMark|LEAD Tech|\s*\0*$"
)
_INCH = 0.0254


class Exif:
    """The entries of an EXIF block's first directory and those below it, as far as they can be read."""

    def __init__(self, data: bytes) -> None:
        self.data = data.removeprefix(b"Exif\0\0")
        self._order: Literal["little", "big"] = "little" if self.data.startswith(b"II") else "big"
        self.sound = self.data[:4] in (b"II*\0", b"MM\0*")
        self._first = self._number(4, 4) if self.sound else len(self.data)
        self._places = dict(self._entries(self._first))
        for pointer in (_EXIF_DIRECTORY, _INTEROPERABILITY):
            if pointer in self._places:
                self._places = dict(self._entries(self.get(pointer))) | self._places

    def _number(self, place: int, size: int) -> int:
        return int.from_bytes(self.data[place : place + size], self._order)

    def _entries(self, start: int) -> Iterator[tuple[int, int]]:
        for place in range(start + 2, min(self._link(start), len(self.data) - 11), 12):
            yield self._number(place, 2), place

    def _link(self, start: int) -> int:
        """Returns the place where a directory says where the next one starts."""
        return start + 2 + 12 * self._number(start, 2)

    def _size(self, place: int) -> int:
        return {1: 1, 3: 2, 8: 2}.get(self._number(place + 2, 2), 4)

    def _numbers(self, place: int) -> list[int]:
        """Returns the numbers of the entry at this place."""
        size, count = self._size(place), min(self._number(place + 4, 4), 1024)
        start = place + 8 if size * count <= 4 else self._number(place + 8, 4)
        return [self._number(start + i * size, size) for i in range(count)]

    def get(self, tag: int) -> int:
        """Returns a tag's whole number, or 0."""
        return self._number(self._places[tag] + 8, self._size(self._places[tag])) if tag in self._places else 0

    def _fraction(self, tag: int) -> float:
        place = self.get(tag)
        return self._number(place, 4) / max(self._number(place + 4, 4), 1) if place else 0

    @property
    def pixel_shape(self) -> bytes:
        """Returns the pixels' shape as a pHYs tag."""
        across, down = map(self._fraction, _RESOLUTIONS)
        return shape_tag(down, across)

    @property
    def routine(self) -> bool:
        return self._places.keys() - {1, 2} <= _ROUTINE  # 1 and 2 are the interoperability directory's

    @property
    def adobe_rgb(self) -> bool:
        """Cameras mark it so, and embed no profile (the DCF standard's option files)."""
        return self.get(_COLOUR_SPACE) == 0xFFFF and self.get(1).to_bytes(4, self._order) == b"R03\0"

    @property
    def sideways_thumbnail(self) -> list[slice]:
        """Where the directories after the first lie, with their links and pictures, if the picture is to be turned."""
        spans: list[slice] = []
        link = self._link(self._first)
        while self.get(ORIENTATION) > 1 and 8 <= (start := self._number(link, 4)) != self._first and len(spans) < 99:
            places = dict(self._entries(start))
            for offsets, sizes in _THUMBNAILS:
                if offsets in places and sizes in places:
                    parts = zip(self._numbers(places[offsets]), self._numbers(places[sizes]), strict=False)
                    spans += [slice(offset, offset + size) for offset, size in parts if offset >= 8]
            spans += [slice(link, link + 4), slice(start, self._link(start))]
            link = self._link(start)
        return spans

    def upright(self) -> bytes:
        """Returns the block with its orientation reset, and without the thumbnail if that would now lie on its side."""
        data = bytearray(self.data)
        for span in self.sideways_thumbnail:
            data[span] = bytes(len(data[span]))
        if self.get(ORIENTATION) > 1:
            place, size = self._places[ORIENTATION] + 8, self._size(self._places[ORIENTATION])
            data[place : place + size] = (1).to_bytes(size, self._order)
        for one, other in _ACROSS_AND_DOWN if 5 <= self.get(ORIENTATION) <= 8 else ():
            if one in self._places and other in self._places:
                first, second = (slice(self._places[tag] + 2, self._places[tag] + 12) for tag in (one, other))
                data[first], data[second] = data[second], data[first]
        return bytes(data)


def upright_xmp(xmp: bytes) -> bytes:
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)


def is_routine_comment(comment: bytes) -> bool:
    return bool(_ROUTINE_COMMENT.match(comment))


def as_bytes(value: Any) -> bytes:
    """Libraries hand over metadata in whatever type its file declared. What is not bytes or text is none."""
    if isinstance(value, str):
        return value.encode("utf-8", "replace")
    return bytes(value) if isinstance(value, bytes | bytearray) else b""


def resolution_tag(dpi: Any) -> bytes:
    """Returns a pHYs tag for dots per inch across and down; or nothing if they are not two sensible numbers."""
    with contextlib.suppress(TypeError, ValueError, ArithmeticError):
        across, down = (float(value) for value in dpi)
        if 1 < across < 1e6 and 1 < down < 1e6:
            return struct.pack(">IIB", round(across / _INCH), round(down / _INCH), 1)
    return b""


def shape_tag(width: float, height: float) -> bytes:
    """Returns a pHYs tag for pixels of these proportions and no known size; or nothing if square or not sensible."""
    if not (0 < width < 1000 * height and height < 1000 * width) or width == height:
        return b""
    ratio = Fraction(height / width).limit_denominator(1000)
    return struct.pack(">IIB", ratio.numerator, ratio.denominator, 0)


def dpi_of(found: Mapping[str, bytes]) -> tuple[float, float] | None:
    across, down, in_metres = struct.unpack(">IIB", found.get("pHYs", bytes(9)))
    return (round(across * _INCH, 1), round(down * _INCH, 1)) if in_metres and across and down else None


def shape_of(found: Mapping[str, bytes]) -> float:
    """Returns a pixel's width over its height. What may come from rounding a resolution counts as square."""
    across, down, _ = struct.unpack(">IIB", found.get("pHYs", bytes(9)))
    return down / across if across and down and abs(down / across - 1) > 0.005 else 1


def time_of(found: Mapping[str, bytes]) -> int | None:
    """Nanoseconds since 1970."""
    return int.from_bytes(found["time"], "big", signed=True) if "time" in found else None


def with_time_of(picture: Picture, path: Path) -> Picture:
    with contextlib.suppress(OSError, OverflowError):
        return picture._replace(tags={**picture.tags, "time": path.stat().st_mtime_ns.to_bytes(8, "big", signed=True)})
    return picture


def stripped(picture: Picture) -> Picture:
    """Removes a picture's metadata, and notes that as a loss where a person could miss it."""
    lost = [loss for loss in picture.dropped if loss != losses.THUMBNAIL]  # which goes with the rest of EXIF
    if "exif" in picture.tags and not Exif(picture.tags["exif"]).routine:
        lost.append(losses.EXIF)
    if "xmp" in picture.tags:
        lost.append(losses.XMP)
    oblong = shape_of(picture.tags) != 1  # that is part of the picture
    kept = {name: value for name, value in picture.tags.items() if name in tags.COLOUR or (oblong and name == "pHYs")}
    return picture._replace(tags=kept, dropped=tuple(lost))
