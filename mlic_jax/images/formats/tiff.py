"""TIFF, through tifffile. Pillow misreads many layouts, so it gets only the few that tifffile cannot decode."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT

from mlic_jax.errors import MlicError
from mlic_jax.images import losses, metadata
from mlic_jax.images.depth import scaled
from mlic_jax.images.formats import decoder, raw, tiff_tags
from mlic_jax.images.limits import MAX_PIXELS, check_size
from mlic_jax.images.stored import Stored, unmultiplied

_COLOURS = {  # how many samples of a pixel make its colour
    PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.CIELAB: 3, PHOTOMETRIC.SEPARATED: 4,
}  # fmt: skip
_FOR_PILLOW = 2, 3, 4, 6  # the three fax compressions, and old JPEG. tifffile has changed their names
_INK_SET, _PROFILE = 332, 34675


def read(data: bytes, number: int | None = None) -> Stored:
    """Reads page `number`, or by default the first that is not a thumbnail."""
    with decoder.quiet("tifffile"):
        with decoder.decoding():
            file = tifffile.TiffFile(io.BytesIO(data), is_lsm=False, is_ndpi=False, is_scanimage=False)
            pages: list[Any] = [file.pages.first]
        with contextlib.suppress(Exception):  # a later page may be damaged
            while len(pages) < 32 + (number or 0):
                pages.append(file.pages[len(pages)])
        full = [page for page in pages if not page.is_reduced and not _is_mask(page)]
        raw.check_tiff(pages, len(data))
        page = (full or pages)[0] if number is None else pages[number]
        _check_layout(page)
        profile = metadata.as_bytes(tiff_tags.value(page, _PROFILE))
        if page.compression in _FOR_PILLOW or (page.photometric == PHOTOMETRIC.YCBCR and not _is_jpeg(page)):
            with warnings.catch_warnings(action="ignore"):  # Pillow's, of odd tags
                stored = _through_pillow(data, pages.index(page), profile)
        else:
            stored = _decoded(page, profile)._replace(orientation=tiff_tags.orientation(page))
        following = [each for each in pages[pages.index(page) + 1 :] if not each.is_reduced]
        if following and _is_mask(following[0]):
            stored = _masked(stored, following[0], turned=stored.orientation != tiff_tags.orientation(page))
        stored = tiff_tags.annotated(stored, page, data)
    return stored.with_losses(losses.FRAMES) if len(full) > 1 or page.imagedepth > 1 else stored


def _is_mask(page: Any) -> bool:
    return page.is_mask or page.photometric == PHOTOMETRIC.MASK


def _masked(stored: Stored, mask: Any, turned: bool) -> Stored:
    """Takes a transparency mask's page as the alpha, or as a factor of the alpha that the picture has."""
    planes = np.atleast_3d(stored.samples)
    if turned or mask.shape != planes.shape[:2]:
        return stored.with_losses(losses.MASK)
    try:
        with decoder.decoding():
            opacity = mask.asarray(maxworkers=1) / np.float32(2**mask.bitspersample - 1)
    except MlicError:
        return stored.with_losses(losses.MASK)
    colours = 4 if stored.model == "CMYK" else 1 if planes.shape[2] < 3 else 3
    alpha = opacity * (planes[..., -1] if planes.shape[2] > colours else stored.white)
    alpha = alpha if planes.dtype.kind == "f" else np.rint(alpha, dtype=np.float64).clip(0, stored.white)
    return stored._replace(samples=np.dstack([planes[..., :colours], alpha.astype(planes.dtype)]))


def _is_jpeg(page: Any) -> bool:
    """Returns whether the page is a JPEG, whose decoder gives RGB."""
    return page.compression == COMPRESSION.JPEG and page.planarconfig == 1


def _check_layout(page: Any) -> None:
    def refuse(layout: str) -> None:
        raise MlicError(f"TIFF with {layout} is not supported; convert it to unsigned grey or RGB")

    numbers = page.imagewidth, page.imagelength, page.imagedepth, page.samplesperpixel, page.compression
    if not all(isinstance(number, int | np.integer) for number in numbers):
        raise decoder.UnreadableError("the image is damaged (its size or layout is not a number)")
    check_size(page.imagewidth, page.imagelength)
    if page.photometric not in _COLOURS:
        refuse(f"the colour model {getattr(page.photometric, 'name', page.photometric)}")
    if page.samplesperpixel < _COLOURS[page.photometric] or tiff_tags.value(page, _INK_SET) == 2:
        refuse(f"{page.samplesperpixel} samples of {page.photometric.name} colour")
    if page.sampleformat not in (SAMPLEFORMAT.UINT, SAMPLEFORMAT.IEEEFP):
        refuse("signed samples" if page.sampleformat == SAMPLEFORMAT.INT else "complex or untyped samples")
    if page.dtype is None or not isinstance(page.bitspersample, int):
        refuse(f"samples of {page.bitspersample} bits")
    if page.compression not in _FOR_PILLOW and page.compression not in tifffile.TIFF.DECOMPRESSORS:
        refuse(f"the compression {getattr(page.compression, 'name', page.compression)}")
    if page.size > 5 * MAX_PIXELS:
        refuse(f"{page.size:,} samples")


def _through_pillow(data: bytes, index: int, profile: bytes) -> Stored:
    image = decoder.open_image(data, "TIFF")
    with decoder.decoding():
        image.seek(index)
    return decoder.samples_of(image, profile)._replace(orientation=1)  # Pillow has applied it


def _decoded(page: Any, profile: bytes) -> Stored:
    with decoder.decoding():
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # [planes, rows, columns, interleaved]
        palette = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
    samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    count, white = _COLOURS[page.photometric], 1 if samples.dtype.kind == "f" else 2**page.bitspersample - 1

    # Programs that name no extra sample mean one for alpha, and libtiff reads it so.
    kinds = list(page.extrasamples) or [EXTRASAMPLE.UNASSALPHA if samples.shape[2] == count + 1 else None]
    extra = dict(zip(range(count, samples.shape[2]), kinds, strict=False))
    alpha = [i for i, kind in extra.items() if kind in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)][:1]
    stored = Stored(samples, white, profile=profile).only(count, alpha)

    if page.photometric == PHOTOMETRIC.PALETTE:
        return _looked_up(stored, palette)
    if page.photometric == PHOTOMETRIC.CIELAB:
        return _as_lab(stored)
    if alpha and extra[alpha[0]] == EXTRASAMPLE.ASSOCALPHA:
        stored = stored._replace(samples=unmultiplied(stored.samples, white))
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return stored._replace(samples=np.dstack([white - stored.samples[..., :1], stored.samples[..., 1:]]))
    return stored._replace(model="CMYK") if page.photometric == PHOTOMETRIC.SEPARATED else stored


def _looked_up(stored: Stored, palette: Any) -> Stored:
    indexes, alpha = stored.samples[..., 0], stored.samples[..., 1:]
    if np.ndim(palette) != 2 or indexes.dtype.kind == "f" or indexes.max() >= palette.shape[1]:
        raise decoder.UnreadableError("the image is damaged (its palette is missing or too short)")
    table = scaled(palette.T, 65535 if palette.max() > 255 else 255, 8)  # libtiff allows for 8-bit ones too
    if not stored.profile and (table == table[:, :1]).all():
        table = table[:, :1]
    looked_up = stored._replace(samples=np.dstack([table[indexes], scaled(alpha, stored.white, 8)]), white=255)
    return looked_up.with_losses(losses.COLOUR_DEPTH) if stored.white > 255 else looked_up


def _as_lab(stored: Stored) -> Stored:
    """Returns the samples as Lab. a and b are signed, so they are cut to 8 bits and not scaled."""
    if stored.white not in (255, 65535):
        raise MlicError("TIFF in Lab is supported at 8 or 16 bits; convert it to RGB")
    high_bytes = (stored.samples >> stored.white.bit_length() - 8).astype(np.uint8)
    lab = stored._replace(samples=high_bytes, white=255, model="LAB")
    return lab.with_losses(losses.COLOUR_DEPTH) if stored.white > 255 else lab
