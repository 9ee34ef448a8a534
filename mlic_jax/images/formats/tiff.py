"""TIFF, through tifffile. Pillow misreads many layouts, so it gets only the few that tifffile cannot decode."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT

from mlic_jax.errors import MlicError
from mlic_jax.images import metadata
from mlic_jax.images.formats import decoder
from mlic_jax.images.limits import MAX_PIXELS, check_size
from mlic_jax.images.picture import BIT_DEPTH, FRAMES, Picture, eight_bits

_COLOURS = {  # how many samples of a pixel make its colour
    PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.CIELAB: 3, PHOTOMETRIC.SEPARATED: 4,
}  # fmt: skip
_FOR_PILLOW = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4, COMPRESSION.OJPEG)
_DESCRIPTIVE = (270, 271, 272, 306, 315, 33432)  # description, make, model, date, artist, copyright
_EXIF, _GPS, _XMP, _PROFILE, _IPTC, _DNG = 34665, 34853, 700, 34675, 33723, 50706


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """tifffile logs each odd tag, which the user cannot act on."""

    def never(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("tifffile").addFilter(never)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(never)


def read(data: bytes, frame: int | None = None) -> Picture:
    """Of page `frame`; by default, of the first that is not a thumbnail. It comes out upright."""
    with _quietly():
        with decoder.decoding():
            file = tifffile.TiffFile(io.BytesIO(data), is_lsm=False, is_ndpi=False, is_scanimage=False)
            pages: list[Any] = [file.pages.first]
        with contextlib.suppress(Exception):  # a later page may be damaged
            while len(pages) < 8 + (frame or 0):
                pages.append(file.pages[len(pages)])
        full = [page for page in pages if not page.is_reduced and not page.is_mask]
        if _DNG in pages[0].tags or data[8:10] == b"CR" or (pages[0].subifds and pages[0] not in full):
            raise MlicError("this is a camera's raw file, of which only a preview could be read; develop it first")
        page = (full or pages)[0] if frame is None else pages[frame]
        _check_layout(page)
        profile = metadata.as_bytes(_value(page, _PROFILE))
        if page.compression in _FOR_PILLOW or (page.photometric == PHOTOMETRIC.YCBCR and not _is_jpeg(page)):
            picture = _through_pillow(data, pages.index(page), profile)
        else:
            orientation = _value(page, metadata.ORIENTATION)
            picture = _picture(page, profile).turned(orientation if isinstance(orientation, int) else 1)
        found = {"exif": _exif(data, page), "xmp": metadata.as_bytes(_value(page, _XMP)), "pHYs": _resolution(page)}
    others = {FRAMES: len(full) > 1 or page.imagedepth > 1, "IPTC": _IPTC in page.tags}
    return picture._replace(tags=found).without(*(what for what, there in others.items() if there))


def _value(page: Any, code: int) -> Any:
    with contextlib.suppress(Exception):  # values are parsed on first use
        value = page.tags.valueof(code)
        return value.tobytes() if isinstance(value, np.ndarray) else value
    return None


def _is_jpeg(page: Any) -> bool:
    """Then the decoder gives RGB."""
    return page.compression == COMPRESSION.JPEG and page.planarconfig == 1


def _check_layout(page: Any) -> None:
    def refuse(layout: str) -> None:
        raise MlicError(f"TIFF with {layout} is not supported; convert it to unsigned grey or RGB")

    check_size(page.imagewidth, page.imagelength)
    if page.photometric not in _COLOURS:
        refuse(f"the colour model {getattr(page.photometric, 'name', page.photometric)}")
    if page.samplesperpixel < _COLOURS[page.photometric] or _value(page, 332) == 2:
        refuse(f"{page.samplesperpixel} samples of {page.photometric.name} colour")
    if page.sampleformat not in (SAMPLEFORMAT.UINT, SAMPLEFORMAT.IEEEFP):
        refuse("signed samples" if page.sampleformat == SAMPLEFORMAT.INT else "complex or untyped samples")
    if page.dtype is None or not isinstance(page.bitspersample, int):
        refuse(f"samples of {page.bitspersample} bits")
    if page.compression not in _FOR_PILLOW and page.compression not in tifffile.TIFF.DECOMPRESSORS:
        refuse(f"the compression {getattr(page.compression, 'name', page.compression)}")
    if page.size > 5 * MAX_PIXELS:
        refuse(f"{page.size:,} samples")


def _through_pillow(data: bytes, index: int, profile: bytes) -> Picture:
    image = decoder.open_image(data, "TIFF")
    with decoder.decoding():
        image.seek(index)
    return decoder.picture_of(image, profile)._replace(dropped=())  # Pillow applies the orientation


def _picture(page: Any, profile: bytes) -> Picture:
    with decoder.decoding():
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # [planes, rows, columns, interleaved]
        palette = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
    samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
    count, white = _COLOURS[page.photometric], 1 if samples.dtype.kind == "f" else 2**page.bitspersample - 1

    # Programs that name no extra sample mean one for alpha, and libtiff reads it so.
    kinds = list(page.extrasamples) or [EXTRASAMPLE.UNASSALPHA if samples.shape[2] == count + 1 else None]
    extra = dict(zip(range(count, samples.shape[2]), kinds, strict=False))
    place = next((i for i, kind in extra.items() if kind in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)), None)
    colours, alpha = samples[..., :count], None if place is None else samples[..., place, None]
    bands = [i + 1 for i in range(count, samples.shape[2]) if i != place]
    dropped = [f"band {bands[0]}{' and later ones' if bands[1:] else ''} (not alpha)"] if bands else []

    if samples.dtype.kind == "f":
        dropped += _check_floats(colours)
    if page.bitspersample > 8:
        dropped.append(BIT_DEPTH)
    if alpha is not None and place is not None and extra[place] == EXTRASAMPLE.ASSOCALPHA and palette is None:
        colours = colours * (np.float32(white) / np.where(alpha > 0, alpha, white).astype(np.float32))
    picture = _colours(page.photometric, colours, white, palette, profile)
    if alpha is not None:
        picture = picture._replace(pixels=np.dstack([picture.pixels, eight_bits(alpha, white)]))
    return picture.without(*dropped)


def _check_floats(colours: np.ndarray) -> list[str]:
    """White is 1. Sharpening and resampling overshoot a little; a scale that is plainly another is not guessed."""
    low, high = float(colours.min()), float(colours.max())
    if not -0.5 <= low <= high <= 1.5:
        raise MlicError(f"expected float samples from 0 to 1, not from {low:g} to {high:g}; scale them first")
    return ["float samples outside 0 to 1 (clipped)"] if low < -0.002 or high > 1.002 else []


def _colours(model: PHOTOMETRIC, colours: np.ndarray, white: int, palette: Any, profile: bytes) -> Picture:
    size = colours.shape[1], colours.shape[0]
    if model == PHOTOMETRIC.PALETTE:
        if np.ndim(palette) != 2 or colours.dtype.kind == "f" or colours.max() >= palette.shape[1]:
            raise decoder.UnreadableError("the image is damaged (its palette is missing or too short)")
        table = eight_bits(palette.T, 65535 if palette.max() > 255 else 255)  # libtiff allows for 8-bit ones too
        is_grey = not profile and (table == table[:, :1]).all()
        return Picture((table[:, 0] if is_grey else table)[colours[..., 0].astype(np.uint16)], profile)
    if model == PHOTOMETRIC.CIELAB:  # a and b are signed, so they are cut and not scaled
        if colours.dtype.kind != "u" or white not in (255, 65535):
            raise MlicError("TIFF in Lab is supported at 8 or 16 bits without premultiplied alpha; convert it to RGB")
        high_bytes = (colours >> white.bit_length() - 8).astype(np.uint8)
        return decoder.picture_of(Image.frombytes("LAB", size, high_bytes.tobytes()), profile)
    pixels = eight_bits(colours, white)
    if model == PHOTOMETRIC.SEPARATED:
        return decoder.picture_of(Image.frombytes("CMYK", size, pixels.tobytes()), profile)
    if model == PHOTOMETRIC.MINISWHITE:
        pixels = 255 - pixels
    return Picture(pixels[..., 0] if pixels.shape[2] == 1 else pixels, profile)


def _resolution(page: Any) -> bytes:
    with contextlib.suppress(Exception):
        return metadata.resolution_tag(page.get_resolution("inch") if page.resolutionunit > 1 else None)
    return b""


def _exif(data: bytes, page: Any) -> bytes:
    """The tags that describe the picture and not its storage, as an EXIF block."""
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
