"""Pillow's decoders, and the samples of its images."""

import contextlib
import io
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageCms

from mlic_jax.errors import MlicError, first_line
from mlic_jax.images import colour, metadata
from mlic_jax.images.limits import check_size
from mlic_jax.images.picture import BIT_DEPTH, FRAMES, Picture, eight_bits


class UnreadableError(MlicError):
    """A file that is in no known format, or is damaged."""


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    """Around a library's calls and nothing else, so that a fault of ours is never blamed on the file."""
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


class _OwnLimit:
    """Lifts Pillow's process-wide pixel limit while any thread is reading; `check_size` takes its place."""

    def __init__(self) -> None:
        self._lock, self._readers, self._saved = threading.Lock(), 0, Image.MAX_IMAGE_PIXELS

    def __enter__(self) -> None:
        with self._lock:
            if self._readers == 0:
                self._saved, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
            self._readers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._readers -= 1
            if self._readers == 0:
                Image.MAX_IMAGE_PIXELS = self._saved


_own_limit = _OwnLimit()


def open_image(source: bytes | BinaryIO, kind: str) -> Image.Image:
    """Reads the header alone."""
    with _own_limit, decoding():
        image = Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, formats=[kind])
    check_size(*image.size)
    return image


def raw_layout(image: Image.Image) -> str:
    """How the file stores its samples, such as "RGB;16B". Known only until the image is loaded."""
    tiles = getattr(image, "tile", None)
    arguments: Any = tiles[0][3] if tiles else ""
    if tiles and tiles[0][0] in ("ppm", "ppm_plain") and isinstance(arguments, tuple) and arguments[-1] > 255:
        return "RGB;16B"
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def load(image: Image.Image) -> Image.Image:
    with _own_limit, decoding():
        image.load()
    return image


def picture_of(image: Image.Image, profile: bytes | None = None, deep: np.ndarray | None = None) -> Picture:
    """`profile` stands in for the image's own, and `deep` for its samples where Pillow cuts them to 8 bits."""
    layout, dropped = raw_layout(image), []
    with contextlib.suppress(Exception):  # a later frame may be damaged
        if image.format != "MPO" and getattr(image, "is_animated", False):
            dropped.append(FRAMES)
    load(image)
    profile = metadata.as_bytes(image.info.get("icc_profile")) if profile is None else profile
    samples, profile = _samples(image, profile, dropped) if deep is None else (deep, profile)
    if (key := image.info.get("transparency")) is not None and image.mode in ("1", "L", "I", "I;16", "RGB"):
        samples = _with_colour_key(samples, key, layout)
    if samples.dtype != np.uint8 or layout.endswith((";16B", ";16L", ";16N")):
        dropped.append(BIT_DEPTH)
    return Picture(eight_bits(samples, np.iinfo(samples.dtype).max), profile, tuple(dropped), _tags(image.info))


def _tags(info: dict[Any, Any]) -> dict[str, bytes]:
    found = {name: metadata.as_bytes(info.get(name)) for name in ("exif", "xmp")}
    found["pHYs"] = metadata.resolution_tag(info.get("dpi"))
    found["cICP"] = metadata.as_bytes(info.get("cicp"))  # from our own plugin
    for name, key in (("gAMA", "gamma"), ("cHRM", "chromaticity")):
        with contextlib.suppress(KeyError, TypeError, ValueError):
            found[name] = b"" if "srgb" in info else colour.fractions(np.array(info[key], float))
    return found


def _samples(image: Image.Image, profile: bytes, dropped: list[str]) -> tuple[np.ndarray, bytes]:
    """Grey or RGB samples of 8 or 16 bits, with any alpha, and the profile that still describes them."""
    if image.mode in ("L", "LA", "RGB", "RGBA"):
        return np.asarray(image), profile
    if image.mode == "F" or image.mode.startswith("I"):
        samples = np.asarray(image) * (65535 if image.mode == "F" else 1)
        if not (samples.min() >= 0 and samples.max() <= 65535):
            raise MlicError("expected float samples from 0 to 1, or whole ones from 0 to 65535; scale them first")
        return np.rint(samples).astype(np.uint16), profile
    if image.mode in ("CMYK", "LAB"):
        return np.asarray(_to_srgb(image, profile, dropped)), b""
    if image.mode in ("P", "PA"):
        with decoding():
            samples = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        if not profile and (samples[..., :2] == samples[..., 1:3]).all():
            samples = samples[..., 2:] if samples.shape[2] == 4 else samples[..., 0]
        return samples, profile
    return np.asarray(image.convert({"1": "L", "La": "LA", "RGBa": "RGBA"}.get(image.mode, "RGB"))), profile


def _with_colour_key(samples: np.ndarray, key: Any, layout: str) -> np.ndarray:
    """PNG and GIF can name one colour as transparent, in the file's own bit depth."""
    planes = np.atleast_3d(samples)
    if np.size(key) not in (1, planes.shape[2]):
        return samples
    if layout in ("L;2", "L;4") and key < 2 ** int(layout[-1]):
        key *= 255 // (2 ** int(layout[-1]) - 1)
    opaque = (planes != np.asarray(key)).any(axis=2)
    return np.dstack([planes, opaque.astype(planes.dtype) * np.iinfo(planes.dtype).max])


def _to_srgb(image: Image.Image, profile: bytes, dropped: list[str]) -> Image.Image:
    if profile:
        try:
            converted = ImageCms.profileToProfile(
                image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            assert converted is not None
            dropped.append(f"{image.mode} (converted to sRGB with its profile)")
            return converted
        except ImageCms.PyCMSError:
            dropped.append("an unusable ICC profile")
    dropped.append(f"{image.mode} (converted to RGB)")
    return image.convert("RGB")
