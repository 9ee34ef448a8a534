"""A picture from an image that Pillow has opened or made.

Pillow misreads some files, and does not know the newer colour tags. So an image that still has its file is read from
that, and what the caller has changed since is laid over the result.
"""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mlic_jax.errors import MlicError
from mlic_jax.images import colour, metadata, reading
from mlic_jax.images.finish import finish
from mlic_jax.images.formats import decoder
from mlic_jax.images.limits import check_size
from mlic_jax.images.picture import Picture


def from_pillow(image: Image.Image, keep_depth: bool = False) -> Picture:
    check_size(*image.size)
    data = _file_of(image)
    twin = _opened_again(image, data)
    unchanged = twin is not None and _has_same_pixels(image, twin)

    original = None
    with contextlib.suppress(*() if unchanged else (MlicError,)):  # a changed image can do without its file
        original = twin and reading.read_stored(data, keep_depth=keep_depth, page=image.tell())
    stored = original if original and unchanged else decoder.stored_of(image)
    notes = _notes_of(image.info)
    if original and twin:
        edits = dict(notes.items() - _notes_of(twin.info).items())
        notes = {"icc_profile": original.profile, **original.tags, **edits}
    profile = notes.pop("icc_profile")

    orientation = stored.orientation or _orientation_of(image)
    return finish(stored._replace(profile=profile, tags=notes, orientation=orientation), keep_depth)


def _file_of(image: Any) -> bytes:
    """Returns the bytes that the image was opened from, if they can still be had."""
    # `fp` goes once the image is loaded. Some formats keep it as `_fp`, which is private, so it may not be there.
    for name in ("fp", "_fp"):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            file = getattr(image, name)
            place = file.tell()
            file.seek(0)
            data = file.read()
            file.seek(place)
            return data
    with contextlib.suppress(AttributeError, OSError, TypeError):
        return Path(image.filename).read_bytes()
    return b""


def _opened_again(image: Image.Image, data: bytes) -> Image.Image | None:
    """Reads the image's file again, or returns None if none of our readers can give this frame."""
    if reading.format_of(data) and image.format and (image.tell() == 0 or image.format == "TIFF"):
        with contextlib.suppress(MlicError, EOFError):
            twin = decoder.open_image(data, "JPEG" if image.format == "MPO" else image.format)
            twin.seek(image.tell())
            return twin
    return None


def _has_same_pixels(image: Image.Image, twin: Image.Image) -> bool:
    def facts(of: Image.Image) -> tuple[Any, ...]:
        pixels = (decoder.load(of).getpalette(), of.tobytes()) if loaded else None
        return pixels, of.size, of.mode, of.info.get("transparency")

    loaded = not getattr(image, "tile", None)
    with contextlib.suppress(MlicError):
        return facts(image) == facts(twin)
    return False


def _notes_of(info: dict[Any, Any]) -> dict[str, bytes]:
    """Returns the profile and the tags."""
    found = {name: metadata.as_bytes(info.get(name)) for name in ("icc_profile", "exif", "xmp")}
    found["pHYs"] = metadata.resolution_tag(info.get("dpi"))
    found["cICP"] = metadata.as_bytes(info.get("cicp"))  # from our own plugin
    for name, key in (("gAMA", "gamma"), ("cHRM", "chromaticity")):
        found[name] = b""
        with contextlib.suppress(KeyError, TypeError, ValueError):
            found[name] = b"" if "srgb" in info else colour.fractions(np.array(info[key], float))
    return found


def _orientation_of(image: Image.Image) -> int | None:
    """Returns the orientation, which the caller may have changed.

    Pillow would also take one from XMP; viewers do not.
    """
    if image.info.get("xmp") or image.info.get("XML:com.adobe.xmp"):
        return None
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        orientation = image.getexif().get(metadata.ORIENTATION, 1)
        return orientation if isinstance(orientation, int) else None
    return None
