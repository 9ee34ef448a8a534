"""Writes a decoded picture in a common format."""

import contextlib
import io
import math
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mlic_jax.errors import MlicError
from mlic_jax.images import colour, losses, metadata
from mlic_jax.images.formats import png
from mlic_jax.images.losses import Loss
from mlic_jax.images.picture import Picture

_FORMATS = {
    "": "PNG", ".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP", ".bmp": "BMP",
    ".ppm": "PPM", ".pgm": "PPM", ".pnm": "PPM", ".jpg": "JPEG", ".jpeg": "JPEG",
}  # fmt: skip
_OPTIONS: dict[str, dict[str, Any]] = {
    "WEBP": {"lossless": True, "exact": True},
    "JPEG": {"quality": 95, "subsampling": 0},
}
_BLOCKS = {"exif": losses.EXIF, "xmp": losses.XMP}
_JPEG_ROOM = {"exif": 65527, "xmp": 65504}  # what one segment holds
_PROFILE_ROOM = {"JPEG": 255 * 65519, "BMP": 0, "PPM": 0}
_MOST_DPI = {"JPEG": 65535, "TIFF": 10**7, "BMP": 10**7}
_TIFF_XMP = 700
# What EXIF's first directory says beside how its picture was stored: names, dates, rights, ratings and Windows' notes.
_TIFF_NOTES = 269, 270, 271, 272, 305, 306, 315, 316, 18246, 18249, 33432, *range(40091, 40096)


def format_of(path: Path | None) -> str:
    suffix = path.suffix.lower() if path else ""
    if suffix not in _FORMATS:
        raise MlicError(f"cannot write {suffix} files; end the output's name with one of{' '.join(_FORMATS)}")
    return _FORMATS[suffix]


def encode(picture: Picture, kind: str) -> tuple[bytes, list[Loss]]:
    """Returns the file's bytes, and what its format could not hold."""
    picture = _with_fitting_profile(_with_fitting_samples(picture._replace(dropped=()), kind), kind)
    if kind == "PNG":
        return _png(picture), list(picture.dropped)
    density = _density(picture, kind)
    if not density and metadata.shape_of(picture.tags) != 1:
        picture = picture.with_losses(losses.PIXEL_SHAPE)
    elif not density and metadata.dpi_of(picture.tags):
        picture = picture.with_losses(losses.RESOLUTION)
    blocks = {name: picture.tags[name] for name in _BLOCKS if name in picture.tags}
    if picture.bits > 8:
        data, held = (_deep_tiff(picture, density), ["xmp"]) if kind == "TIFF" else (_deep_ppm(picture), [])
    else:
        options: dict[str, Any] = {"icc_profile": picture.profile} | ({"dpi": density} if density else {})
        held = _holding(kind, blocks, options)
        data = _saved(Image.fromarray(picture.pixels), kind, options)
    return data, [*picture.dropped, *(_BLOCKS[name] for name in blocks if name not in held)]


def _with_fitting_samples(picture: Picture, kind: str) -> Picture:
    if kind == "JPEG":
        picture = picture.with_losses(losses.JPEG_DETAIL)
    if picture.bits > 8 and kind not in ("PNG", "TIFF", "PPM"):
        picture = picture.at_depth(8).with_losses(losses.BIT_DEPTH)
    if picture.alpha is not None and kind in ("JPEG", "PPM", "BMP"):
        picture = picture._replace(pixels=_over_white(picture)).with_losses(losses.ALPHA.detailed("laid over white"))
    # Viewers ignore a profile for RGB in a grey file, and WebP has no grey.
    if picture.grey and (kind == "WEBP" or colour.space_of(picture.profile) == b"RGB "):
        planes = np.atleast_3d(picture.pixels)
        picture = picture._replace(pixels=np.dstack([planes[..., 0], planes[..., 0], planes]))
    return picture


def _over_white(picture: Picture) -> np.ndarray:
    white, result = 2**picture.bits - 1, np.empty_like(picture.colours)
    for row, planes in zip(result, picture.pixels, strict=True):
        row[:] = white - ((white - planes[:, :-1]).astype(np.uint32) * planes[:, -1:] + white // 2) // white
    return result[..., 0] if picture.grey else result


def _with_fitting_profile(picture: Picture, kind: str) -> Picture:
    """Replaces colour tags, which only PNG has, with a profile that says the same, if one can."""
    profile, described = picture.profile, colour.describe(picture.tags)
    if not picture.grey and colour.space_of(profile) == b"GRAY":
        profile = colour.for_rgb(profile)
    room = _PROFILE_ROOM.get(kind, math.inf)
    tagged = colour.as_profile(picture.tags, picture.grey) if room and kind != "PNG" else b""
    profile = tagged or (profile if len(profile) <= room else b"")
    if picture.profile and not profile:
        picture = picture.with_losses(losses.PROFILE)
    if described and kind != "PNG" and not tagged:
        picture = picture.with_losses(losses.COLOUR_TAGS.detailed(described))
    return picture._replace(profile=profile)


def _density(picture: Picture, kind: str) -> tuple[float, float] | None:
    """Dots per inch across and down that the format can hold. Where only the pixels' shape is known, they say that."""
    shape = metadata.shape_of(picture.tags)
    for dpi in (metadata.dpi_of(picture.tags), None if shape == 1 else (300 * max(1 / shape, 1), 300 * max(shape, 1))):
        if dpi and kind in _MOST_DPI and 1 <= min(dpi) <= max(dpi) <= _MOST_DPI[kind]:
            return dpi
    return None


def _png(picture: Picture) -> bytes:
    """Writes a PNG with one filter and run lengths: on photos, as small as Pillow's quickest setting, and quicker."""
    import imagecodecs

    pixels = np.ascontiguousarray(picture.at_depth(8 * picture.pixels.itemsize).pixels)
    room = 9 * (pixels.nbytes + len(pixels)) // 8 + 1024  # older releases allow too little for a narrow picture
    data = imagecodecs.png_encode(pixels, level=1, strategy=zlib.Z_RLE, filter=imagecodecs.PNG.FILTER.PAETH, out=room)
    significant = bytes([picture.bits]) * np.atleast_3d(pixels).shape[2] if picture.bits % 8 else b""
    return png.with_tags(bytes(data), picture.tags, picture.profile, significant)


def _deep_tiff(picture: Picture, density: tuple[float, float] | None) -> bytes:
    """Writes a deep TIFF. Of the depths between 8 and 16, viewers know only 12-bit grey."""
    import tifffile

    bits = 12 if picture.bits == 12 and picture.pixels.ndim == 2 else 16
    tifffile.imwrite(
        buffer := io.BytesIO(),
        iter([_twelve_bits(picture.pixels)]) if bits == 12 else picture.at_depth(16).pixels,
        shape=picture.pixels.shape,
        dtype=np.uint16,
        rowsperstrip=len(picture.pixels) if bits == 12 else None,
        bitspersample=bits,
        photometric="minisblack" if picture.grey else "rgb",
        planarconfig="contig" if picture.pixels.ndim == 3 else None,
        extrasamples=None if picture.alpha is None else ["unassalpha"],
        resolution=density,
        iccprofile=picture.profile or None,
        extratags=[(_TIFF_XMP, "B", len(xmp), xmp, True)] if (xmp := picture.tags.get("xmp")) else [],
        metadata=None,
    )
    return buffer.getvalue()


def _twelve_bits(plane: np.ndarray) -> bytes:
    """Packs two samples into three bytes, each row from a new byte.

    Only the newest imagecodecs does this for tifffile.
    """
    even = np.pad(plane, ((0, 0), (0, plane.shape[1] % 2)))
    a, b = even[:, ::2], even[:, 1::2]
    packed = np.dstack([a >> 4, a << 4 | b >> 8, b]).astype(np.uint8).reshape(len(plane), -1)
    return packed[:, : (3 * plane.shape[1] + 1) // 2].tobytes()


def _deep_ppm(picture: Picture) -> bytes:
    height, width = picture.pixels.shape[:2]
    header = f"P{5 if picture.grey else 6}\n{width} {height}\n{2**picture.bits - 1}\n"
    return header.encode() + picture.pixels.astype(">u2").tobytes()


def _holding(kind: str, blocks: dict[str, bytes], options: dict[str, Any]) -> list[str]:
    """Adds to Pillow's options the blocks that the format can hold, and names them."""
    if kind in ("JPEG", "WEBP"):
        held = [name for name in blocks if kind == "WEBP" or len(blocks[name]) <= _JPEG_ROOM[name]]
        options |= {name: (b"Exif\0\0" if name == "exif" else b"") + blocks[name] for name in held}
        return held
    if kind != "TIFF":
        return []
    options["tiffinfo"] = {_TIFF_XMP: blocks["xmp"]} if "xmp" in blocks else {}
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):  # Pillow rewrites every entry
        exif = Image.Exif()
        exif.load(blocks["exif"])
        entries = {code: exif[code] for code in _TIFF_NOTES if code in exif}
        for code in {0x8769, 0x8825} & exif.keys():  # the camera's settings and GPS, less a pointer
            entries[code] = {k: v for k, v in exif.get_ifd(code).items() if k != 0xA005}
        _saved(Image.new("L", (1, 1)), kind, {"tiffinfo": entries})
        options["tiffinfo"] |= entries
        return list(blocks)
    return ["xmp"]


def _saved(image: Image.Image, kind: str, options: dict[str, Any]) -> bytes:
    try:
        image.save(buffer := io.BytesIO(), kind, **_OPTIONS.get(kind, {}), **options)
    except (OSError, ValueError) as error:
        raise MlicError(f"{kind} cannot hold this image ({error}); write a PNG") from error
    return buffer.getvalue()
