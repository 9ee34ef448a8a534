"""Reads pictures as people save them, into upright arrays, and says what that leaves behind.

open: a file's bytes  ->  read: its format's module gives a `Stored`  ->  finish: a `Picture`
"""

import importlib
import re
from pathlib import Path
from typing import Any

from mlic_jax.images.finish import finish
from mlic_jax.images.formats.decoder import UnreadableError
from mlic_jax.images.picture import Picture
from mlic_jax.images.stored import Stored

# How each format starts, under the name of its reader.
# Pillow knows more, but some run other programs, or take any bytes for an image.
FORMATS = {
    # In order: CR2, CR3, CRW, IIQ, MRW, ORF, RAF, RW2 and X3F. The TIFF reader knows those that start as any TIFF does.
    "RAW": rb"II\*\0....CR\x02|....ftypcrx |II....HEAPCCDR|(II\*\0|MM\0\*)....(IIII.waR|MMMMRaw)|"
    rb"\0MRM|IIR[OS]\x08\0|MMOR\0|FUJIFILMCCD|IIU\0|FOVb",
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "WEBP": rb"RIFF....WEBP",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "BMP": rb"BM.{12}[\x0c-\x7c]\0\0\0",
    "GIF": rb"GIF8[79]a",
    "PPM": rb"P[1-6f]\s+[#\d]",
    "AVIF": rb"....ftyp(....){0,8}avi[fs]",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)",
    "JPEG2000": rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ",
    "QOI": rb"qoif",
}
_SUFFIXES = (
    ".png .apng .jpg .jpeg .jfif .webp .tif .tiff .bmp .gif .ppm .pgm .pbm .pnm .avif .jp2 .qoi .heic .heif .hif .jxl"
)
# Pictures that cannot be read. `mlic compress` says so, where it would skip any other file.
_FOREIGN = ".3fr .arw .cr2 .cr3 .crw .dng .iiq .nef .orf .pef .raf .rw2 .srw .x3f "
_FOREIGN += ".dcm .dds .exr .fits .jxr .pam .pcx .pfm .psd .tga"
_SIDECARS = ".txt .json .jsonl .xml .xmp .csv .tsv .md .yaml .yml .cls .npy .npz .caption"
_START = 64  # bytes that tell the formats apart


def format_of(data: bytes) -> str | None:
    return next((name for name, pattern in FORMATS.items() if re.match(pattern, data[:_START], re.DOTALL)), None)


def has_image_suffix(name: str) -> bool:
    return Path(name).suffix.lower() in _SUFFIXES.split()


def is_listed(path: Path) -> bool:
    """Stands for `is_image` in a large set, where opening a caption or label beside every picture is too slow."""
    return path.suffix.lower() not in _SIDECARS.split() and is_image(path)


def is_image(path: Path) -> bool:
    """Accepts an image under any name, and a file named as one, so that a damaged one gets reported."""
    if has_image_suffix(path.name):
        return True
    try:
        with path.open("rb") as file:
            return format_of(file.read(_START)) is not None
    except OSError:
        return True


def is_any_picture(path: Path) -> bool:
    """Accepts what `is_image` does, and a file named as a kind of picture that cannot be read."""
    return path.suffix.lower() in _FOREIGN.split() or is_image(path)


def read_image_file(path: Path) -> bytes:
    """Returns a file's bytes; but only the first few, if they are of no format that can be read."""
    with open(path, "rb") as file:
        start = file.read(_START)
        return start + file.read() if format_of(start) else start


def read_picture(source: Path | bytes, least_side: int = 0, keep_depth: bool = False) -> Picture:
    """Reads a picture. `least_side` lets a JPEG be scaled down as it is decoded, to no shorter a side."""
    data = source if isinstance(source, bytes) else read_image_file(source)
    return finish(read_stored(data, least_side, keep_depth), keep_depth)


def read_stored(data: bytes, least_side: int = 0, keep_depth: bool = False, page: int | None = None) -> Stored:
    """Reads a picture as stored. `page` picks a TIFF's. Without `keep_depth`, it may have fewer bits than its file."""
    kind = format_of(data)
    if kind is None:
        raise UnreadableError(f"not a readable image; the known formats are {', '.join(list(FORMATS)[1:])}")
    options: dict[str, Any] = {
        "AVIF": {"keep_depth": keep_depth},
        "JPEG": {"least_side": least_side},
        "TIFF": {"number": page},
    }
    reader = importlib.import_module(f"mlic_jax.images.formats.{kind.lower()}")  # some are slow to import
    return reader.read(data, **options.get(kind, {}))
