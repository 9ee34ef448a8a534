"""A picture from an image that Pillow has opened or made."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from PIL import Image

from mlic_jax.errors import MlicError
from mlic_jax.images import metadata, reading
from mlic_jax.images.finish import finish
from mlic_jax.images.formats import decoder
from mlic_jax.images.limits import check_size
from mlic_jax.images.picture import Picture
from mlic_jax.images.stored import Stored


def from_pillow(image: Image.Image, keep_depth: bool = False) -> Picture:
    """What its file gives, as far as the image still has one and has not been changed since it was opened."""
    check_size(*image.size)
    data = _file_of(image)
    twin = _opened_again(image, data)
    if twin and _has_same_pixels(image, twin):
        stored = _with_edits(reading.read_stored(data, keep_depth=keep_depth, page=image.tell()), image, twin)
    else:
        stored = decoder.stored_of(image)
        if twin:
            with contextlib.suppress(MlicError):  # Pillow does not know the newer colour tags
                original = _with_edits(reading.read_stored(data, page=image.tell()), image, twin)
                stored = stored._replace(profile=original.profile, tags=original.tags)
    return finish(stored if stored.orientation else stored._replace(orientation=_orientation_of(image)), keep_depth)


def _file_of(image: Any) -> bytes:
    """The bytes that the image was opened from, if they can still be had."""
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
    """None unless one of our readers can give this frame of the file."""
    if reading.format_of(data) and image.format and (image.tell() == 0 or image.format == "TIFF"):
        with contextlib.suppress(MlicError, EOFError):
            twin = decoder.open_image(data, "JPEG" if image.format == "MPO" else image.format)
            twin.seek(image.tell())
            return twin
    return None


def _has_same_pixels(image: Image.Image, twin: Image.Image) -> bool:
    def facts(of: Image.Image) -> tuple[Any, ...]:
        return of.size, of.mode, of.info.get("transparency")

    if getattr(image, "tile", None):  # it has not been read yet
        return facts(image) == facts(twin)
    with contextlib.suppress(MlicError):
        decoder.load(twin)
        return facts(image) == facts(twin) and (image.getpalette(), image.tobytes()) == (
            twin.getpalette(),
            twin.tobytes(),
        )
    return False


def _with_edits(stored: Stored, image: Image.Image, twin: Image.Image) -> Stored:
    """What the caller has changed in `info` outranks the file."""
    now, before = decoder.tags_of(image.info), decoder.tags_of(twin.info)
    stored = stored._replace(tags={**stored.tags, **{name: now[name] for name in now if now[name] != before[name]}})
    if image.info.get("icc_profile") != twin.info.get("icc_profile"):
        return stored._replace(profile=metadata.as_bytes(image.info.get("icc_profile")))
    return stored


def _orientation_of(image: Image.Image) -> int | None:
    """The caller may have changed it. But Pillow would also take one from XMP, which viewers do not."""
    if image.info.get("xmp") or image.info.get("XML:com.adobe.xmp"):
        return None
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        orientation = image.getexif().get(metadata.ORIENTATION, 1)
        return orientation if isinstance(orientation, int) else None
    return None
