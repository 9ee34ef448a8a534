"""What the tags of a TIFF page say beside how its samples are stored. No tag, however odd, costs the picture."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np
from PIL import Image
from tifffile import DATATYPE, PHOTOMETRIC

from mlic_jax.images import colour, losses, metadata, tags
from mlic_jax.images.formats import photoshop
from mlic_jax.images.stored import Stored

_DESCRIPTIVE = (270, 271, 272, 306, 315, 33432)  # description, make, model, date, artist, copyright
_EXIF, _GPS, _XMP, _IPTC = 34665, 34853, 700, 33723
_TRANSFER, _WHITE_POINT, _PRIMARIES, _DOT_RANGE, _REFERENCE = 301, 318, 319, 336, 532
_POSITION = 286, 287
_PHOTOSHOP = 34377
_GEO = 33550, 33920, 33922, 34264, 34735, 34736, 34737, 50844
_NAMES = 269, 285, 316  # of the document, the page and the computer
# Tags from 32768 up are private. These are read, or say how samples are stored.
_PRIVATE = {*_DESCRIPTIVE, _EXIF, _GPS, _IPTC, _PHOTOSHOP, *_GEO, 32995, 32996, 32997, 32998, 34675, 50674}


def annotated(stored: Stored, page: Any, data: bytes) -> Stored:
    found = {"exif": _exif(data, page), "xmp": metadata.as_bytes(value(page, _XMP)), "pHYs": _resolution(page)}
    if stored.orientation != orientation(page) >= 5:  # the decoder has turned it already
        found = tags.transposed(found)
    ink = (_numbers(page, _DOT_RANGE).tolist() if stored.model == "CMYK" else []) or [0]
    levels = _fractions(page, _REFERENCE) if page.photometric == PHOTOMETRIC.RGB else np.zeros(0)
    other_range = levels[::2].any() or not np.isin(levels[1::2], (1, 255, stored.white)).all()
    others = {
        losses.COLOUR_TAGS.detailed("the range of the samples"): other_range or ink[0] or 0 < ink[-1] < stored.white,
        losses.IPTC: _IPTC in page.tags,
        losses.GEOREFERENCING: any(code in page.tags for code in _GEO),
        losses.POSITION: any(_fractions(page, code).any() for code in _POSITION),
    }
    stored = stored.tagged(found).with_losses(*(loss for loss, there in others.items() if there))
    unread = [tag for tag in page.tags if tag.code in _NAMES or (tag.code >= 32768 and tag.code not in _PRIVATE)]
    stored = stored.with_losses(*(losses.block(f"the tag {tag.name}") for tag in unread))
    if resources := page.tags.get(_PHOTOSHOP):
        stored = stored.with_losses(*photoshop.losses_of(data[resources.valueoffset :][: resources.valuebytecount]))
    return stored if stored.model or stored.profile else _with_colorimetry(stored, page)


def orientation(page: Any) -> int:
    number = value(page, metadata.ORIENTATION)
    return int(number) if number in range(1, 9) else 1


def value(page: Any, code: int) -> Any:
    with contextlib.suppress(Exception):  # values are parsed on first use
        value = page.tags.valueof(code)
        return value.tobytes() if isinstance(value, np.ndarray) else value
    return None


def _fractions(page: Any, code: int) -> np.ndarray:
    """Returns a tag's fractions, if it holds any."""
    with contextlib.suppress(Exception):
        pairs = np.array(page.tags[code].value, float).reshape(-1, 2)
        if page.tags[code].dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL) and pairs[:, 1].all():
            return pairs[:, 0] / pairs[:, 1]
    return np.zeros(0)


def _numbers(page: Any, code: int) -> np.ndarray:
    with contextlib.suppress(Exception):
        return np.array(page.tags[code].value, float).ravel()
    return np.zeros(0)


def _with_colorimetry(stored: Stored, page: Any) -> Stored:
    """Adds a profile from TIFF's own account of its samples: primaries, and a table of each sample's light."""
    white, corners = _fractions(page, _WHITE_POINT), _fractions(page, _PRIMARIES)
    points = np.concatenate([white if len(white) == 2 else colour.D65, corners]) if len(corners) == 6 else None
    if points is not None:
        stored = stored.tagged({"cHRM": colour.fractions(points)})
    if _TRANSFER not in page.tags:
        return stored
    table, count = _numbers(page, _TRANSFER), 1 << page.bitspersample
    one_curve = len(table) in (count, 3 * count) and (table.reshape(-1, count) == table[:count]).all()
    if one_curve and page.photometric != PHOTOMETRIC.MINISWHITE:
        light = np.interp(np.linspace(0, 1, 256), np.linspace(0, 1, count), table[:count].clip(0, 65535) / 65535)
        if profile := colour.profile_of(points, light, grey=np.atleast_3d(stored.samples).shape[2] < 3):
            return stored._replace(profile=profile)
    return stored.with_losses(losses.COLOUR_TAGS.detailed("the transfer function"))


def _resolution(page: Any) -> bytes:
    with contextlib.suppress(Exception):
        across, down = page.get_resolution("inch" if page.resolutionunit > 1 else None)
        return (page.resolutionunit > 1 and metadata.resolution_tag((across, down))) or metadata.shape_tag(down, across)
    return b""


def _exif(data: bytes, page: Any) -> bytes:
    """Returns the tags that describe the picture and not its storage, as an EXIF block."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        source, block = Image.Exif(), Image.Exif()
        source.bigtiff, source.endian = page.parent.is_bigtiff, page.parent.byteorder
        source.load_from_fp(io.BytesIO(data), page.offset)
        block.update({code: source[code] for code in _DESCRIPTIVE if code in source})
        if page.is_shaped:  # tifffile's note of the array's shape
            del block[270]
        for code in (_EXIF, _GPS):
            if entries := {k: v for k, v in source.get_ifd(code).items() if k != 0xA005}:  # less a pointer
                block[code] = entries
        return block.tobytes() if block else b""
    return b""
