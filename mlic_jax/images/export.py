"""Writes a decoded picture in a common format."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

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
    "PNG": {"compress_level": 1},
    "WEBP": {"lossless": True, "exact": True},
    "JPEG": {"quality": 95, "subsampling": 0},
}
_BLOCKS = {"exif": losses.EXIF, "xmp": losses.XMP}
_JPEG_ROOM = {"exif": 65527, "xmp": 65504}  # what one segment holds


def format_of(path: Path | None) -> str:
    suffix = path.suffix.lower() if path else ""
    if suffix not in _FORMATS:
        raise MlicError(f"cannot write {suffix} files; end the output's name with one of{' '.join(_FORMATS)}")
    return _FORMATS[suffix]


def encode(picture: Picture, kind: str) -> tuple[bytes, list[Loss]]:
    """The file's bytes, and what its format could not hold."""
    image = Image.fromarray(picture.pixels)
    if kind == "PNG":
        return png.with_tags(_saved(image, kind, {"icc_profile": picture.profile}), picture.tags), []
    dropped = [losses.JPEG_DETAIL] if kind == "JPEG" else []
    if picture.alpha is not None and kind in ("JPEG", "PPM", "BMP"):
        image = image.convert(image.mode[:-1])
        dropped.append(losses.ALPHA)

    tagged = colour.as_profile(picture.tags, picture.grey and kind != "WEBP")
    options: dict[str, Any] = {"icc_profile": tagged or picture.profile}
    if picture.profile and kind in ("PPM", "BMP"):
        dropped.append(losses.PROFILE)
    if (described := colour.describe(picture.tags)) and (kind in ("PPM", "BMP") or not tagged):
        dropped.append(losses.COLOUR_TAGS.detailed(described))
    if dpi := metadata.dpi_of(picture.tags):
        options["dpi"] = dpi
    blocks = {name: picture.tags[name] for name in ("exif", "xmp") if name in picture.tags}
    held = _holding(kind, blocks, options)
    return _saved(image, kind, options), dropped + [_BLOCKS[name] for name in blocks if name not in held]


def _holding(kind: str, blocks: dict[str, bytes], options: dict[str, Any]) -> list[str]:
    """Adds to Pillow's options the blocks that the format can hold, and names them."""
    if kind in ("JPEG", "WEBP"):
        held = [name for name in blocks if kind == "WEBP" or len(blocks[name]) <= _JPEG_ROOM[name]]
        options |= {name: (b"Exif\0\0" if name == "exif" else b"") + blocks[name] for name in held}
        return held
    if kind != "TIFF":
        return []
    options["tiffinfo"] = {700: blocks["xmp"]} if "xmp" in blocks else {}
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):  # Pillow rewrites every entry
        exif = Image.Exif()
        exif.load(blocks["exif"])
        entries = {code: exif[code] for code in (270, 271, 272, 305, 306, 315, 33432) if code in exif}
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
