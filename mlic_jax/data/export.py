"""Writes a decoded picture in a common format."""

import io
from pathlib import Path
from typing import Any

from mlic_jax.data.images import Picture
from mlic_jax.errors import MlicError

_FORMATS = {
    "": "PNG", ".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP", ".bmp": "BMP",
    ".ppm": "PPM", ".pgm": "PPM", ".pnm": "PPM", ".jpg": "JPEG", ".jpeg": "JPEG",
}  # fmt: skip
_OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_level": 3},
    "WEBP": {"lossless": True, "exact": True},
    "JPEG": {"quality": 95, "subsampling": 0},
}


def format_of(path: Path | None) -> str:
    suffix = path.suffix.lower() if path else ""
    if suffix not in _FORMATS:
        raise MlicError(f"cannot write {suffix} files; end the output's name with one of{' '.join(_FORMATS)}")
    return _FORMATS[suffix]


def encode(picture: Picture, kind: str) -> tuple[bytes, list[str]]:
    """The file's bytes, and what its format could not hold."""
    image, dropped = picture.to_pillow(), ["some detail (JPEG is lossy)"] * (kind == "JPEG")
    if image.mode.endswith("A") and kind in ("JPEG", "PPM", "BMP"):
        image = image.convert(image.mode[:-1])
        dropped.append("alpha")
    if picture.profile and kind in ("PPM", "BMP"):
        dropped.append("the ICC profile")
    buffer = io.BytesIO()
    try:
        image.save(buffer, kind, icc_profile=picture.profile, **_OPTIONS.get(kind, {}))
    except (OSError, ValueError) as error:
        raise MlicError(f"{kind} cannot hold this image ({error}); write a PNG") from error
    return buffer.getvalue(), dropped
