"""Pillow's decoders, and the samples of its images."""

import contextlib
import io
import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image, ImageFile

from mlic_jax.errors import MlicError, first_line
from mlic_jax.images import losses, metadata
from mlic_jax.images.limits import check_size
from mlic_jax.images.stored import Stored
from mlic_jax.runtime import forks


class UnreadableError(MlicError):
    """A file that is in no known format, or is damaged."""


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    """Blames errors on the file. Put it around a library's calls alone, so that a fault of ours is never so blamed."""
    try:
        yield
    except (MlicError, MemoryError):
        raise
    except Image.UnidentifiedImageError:
        raise UnreadableError("the image is damaged, or of a kind that its format's decoder does not know") from None
    except Exception as error:  # decoders raise many kinds
        if "unsupported" in str(error).lower():
            raise UnreadableError(f"this kind of image cannot be read ({first_line(error)}); convert it") from error
        raise UnreadableError(f"the image is damaged ({first_line(error)})") from error


@contextlib.contextmanager
def quiet(logger: str) -> Iterator[None]:
    """Silences the decoders that log each oddity of a file, which the user cannot act on."""

    def never(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger(logger).addFilter(never)
    try:
        yield
    finally:
        logging.getLogger(logger).removeFilter(never)


# Pillow's limit on pixels is lifted while any thread is reading. `check_size` takes its place.
_NO_LIMIT = forks.Override(lambda: Image.MAX_IMAGE_PIXELS, lambda most: setattr(Image, "MAX_IMAGE_PIXELS", most), None)


def open_image(data: bytes, kind: str) -> ImageFile.ImageFile:
    """Reads the header alone."""
    with _NO_LIMIT.applied(), decoding():
        image = Image.open(io.BytesIO(data), formats=[kind])
    check_size(*image.size)
    return image


def load(image: Image.Image) -> Image.Image:
    with _NO_LIMIT.applied(), decoding():
        image.load()
    return image


def stored_of(image: Image.Image) -> Stored:
    """Returns an image as `Stored`, with its profile, its EXIF and XMP, and its transparent colour."""
    deep = re.search(";16[BLN]", str(getattr(image, "tile", "")))  # the file's layout is known until it is loaded
    lost = []
    with contextlib.suppress(Exception):  # a later frame may be damaged
        if image.format != "MPO" and getattr(image, "is_animated", False):
            lost.append(losses.FRAMES)
    found = {name: metadata.as_bytes(load(image).info.get(name)) for name in ("icc_profile", "exif", "xmp")}
    stored = samples_of(image, found.pop("icc_profile"))
    if (key := image.info.get("transparency")) is not None and image.mode in ("1", "L", "I", "I;16", "RGB"):
        stored = with_colour_key(stored, key, 1 if image.mode == "1" else 8)
    if deep and stored.white == 255:
        lost.append(losses.BIT_DEPTH)
    turned = image.format == "TIFF"  # by Pillow
    return stored._replace(tags=found, dropped=tuple(lost), orientation=1 if turned else None)


def samples_of(image: Image.Image, profile: bytes = b"") -> Stored:
    """Returns an image's samples as `Stored`, with this profile and no tags."""
    load(image)
    if image.mode in ("L", "LA", "RGB", "RGBA"):
        return Stored(np.asarray(image), profile=profile)
    if image.mode in ("CMYK", "LAB"):
        return Stored(np.asarray(image), model="CMYK" if image.mode == "CMYK" else "LAB", profile=profile)
    if image.mode == "F":
        return Stored(np.asarray(image), 1, profile=profile)
    if image.mode.startswith("I"):
        samples = np.asarray(image)
        if samples.min() < 0 or samples.max() > 65535:
            raise MlicError("expected whole samples from 0 to 65535; scale them first")
        return Stored(samples.astype(np.uint16), 65535, profile=profile)
    if image.mode in ("P", "PA"):
        with decoding():
            samples = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        if not profile and (samples[..., :2] == samples[..., 1:3]).all():
            samples = samples[..., 2:]
        return Stored(samples, profile=profile)
    mode = {"1": "L", "La": "LA", "RGBa": "RGBA"}.get(image.mode, "RGB")
    return Stored(np.asarray(image.convert(mode)), profile=profile)


def with_colour_key(stored: Stored, key: Any, depth: int) -> Stored:
    """Applies the one colour that a PNG or GIF can name as transparent, in the file's own bit depth."""
    planes = np.atleast_3d(stored.samples)
    if np.size(key) not in (1, planes.shape[2]):
        return stored
    if depth < 8 and np.max(key) < 2**depth:
        key = np.asarray(key) * (255 // (2**depth - 1))
    opaque = (planes != np.asarray(key)).any(axis=2)
    return stored._replace(samples=np.dstack([planes, opaque.astype(planes.dtype) * stored.white]))
