"""Cameras' raw files, which are refused. What a common decoder finds in one is a preview."""

import contextlib
from typing import Any, NoReturn

from mlic_jax.errors import MlicError

_REFUSAL = "this is a camera's raw file, of which only a preview could be read; develop it first"
_EXIF, _DNG = 34665, 50706  # TIFF's tags
_SENSOR = 32803, 34892  # its colour models: a mosaic, and linear raw


def read(data: bytes) -> NoReturn:
    raise MlicError(_REFUSAL)


def check_tiff(pages: list[Any], file_size: int) -> None:
    """Refuses a raw photo. Many raw formats are TIFF, with a preview as the first page."""
    first = pages[0]
    if (
        _DNG in first.tags
        or (first.subifds and first.is_reduced)
        or _has_sensor(pages)
        or _hides_more(pages, file_size)
    ):
        raise MlicError(_REFUSAL)


def _has_sensor(pages: list[Any]) -> bool:
    with contextlib.suppress(Exception):  # a page below the first may be damaged
        return any(page.photometric in _SENSOR for page in [*pages[1:], *(pages[0].pages or ())])
    return False


def _hides_more(pages: list[Any], file_size: int) -> bool:
    """Returns whether EXIF tells of a far larger picture, and the file has room for it outside every page."""
    with contextlib.suppress(Exception):
        exif = pages[0].tags[_EXIF].value
        pixels = exif["PixelXDimension"] * exif["PixelYDimension"]
        used = sum(sum(page.databytecounts) + sum(tag.valuebytecount for tag in page.tags) for page in pages)
        return pixels > 4 * max(page.imagewidth * page.imagelength for page in pages) and file_size - used > pixels / 2
    return False
