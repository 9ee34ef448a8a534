"""Reads pictures as people save them, into upright 8-bit arrays, and says what that leaves behind."""

import contextlib
import io
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageCms

from mlic_jax.errors import MlicError
from mlic_jax.limits import check_size

# Not every format that Pillow knows: some run other programs, or take any bytes for an image.
FORMATS = ("PNG", "JPEG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF", "JPEG2000", "QOI")
_SUFFIXES = (
    ".png .apng .jpg .jpeg .jfif .webp .tif .tiff .bmp .gif .ppm .pgm .pbm .pnm .avif .jp2 .qoi .heic .heif .jxl"
)
_METADATA = {"xmp": "XMP", "comment": "comments", "photoshop": "IPTC", "gamma": "gamma", "chromaticity": "primaries"}
_UPRIGHT = {  # by EXIF orientation: transpose, then the steps along rows and columns
    2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip


class UnreadableError(MlicError):
    """A file that is in none of `FORMATS`, or is damaged."""


class Picture(NamedTuple):
    pixels: np.ndarray  # uint8: H×W grey, H×W×2 with alpha, H×W×3 or H×W×4
    profile: bytes = b""  # ICC
    dropped: tuple[str, ...] = ()

    def to_pillow(self) -> Image.Image:
        image = Image.fromarray(self.pixels)
        if self.profile:
            image.info["icc_profile"] = self.profile
        return image

    def rgb(self) -> np.ndarray:
        """H×W×3, without alpha."""
        planes = np.atleast_3d(self.pixels)
        return planes[..., :3] if planes.shape[2] >= 3 else planes[..., :1].repeat(3, axis=2)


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


def is_image(path: Path) -> bool:
    """True for an image under any name, and for a file named as one, so that a damaged one gets reported."""
    if path.suffix.lower() in _SUFFIXES.split():
        return True
    try:
        with _opened(path):
            return True
    except UnreadableError:
        return False
    except (MlicError, OSError):
        return True


@contextlib.contextmanager
def _opened(source: Path | bytes) -> Iterator[Image.Image]:
    Image.init()
    with io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb") as file, _own_limit:
        try:
            with Image.open(file, formats=[name for name in FORMATS if name in Image.OPEN]) as image:
                check_size(*image.size)
                yield image
        except Image.UnidentifiedImageError:
            raise UnreadableError(f"not a readable image; the known formats are {', '.join(FORMATS)}") from None
        except (MlicError, MemoryError):
            raise
        except Exception as error:  # Pillow's decoders raise many kinds
            raise UnreadableError(f"the image is damaged ({error})") from error


def read_picture(source: Path | bytes) -> Picture:
    with _opened(source) as image:
        layout = _raw_layout(image)
        if image.format != "PNG" or layout not in ("RGB;16B", "RGBA;16B", "LA;16B"):
            return from_pillow(image)
        # Pillow keeps only the high bytes of these. A second reading gets the low ones.
        with _opened(source) as again:
            other = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L", "LA;16B": "RGBA"}[layout]
            again.tile = [tile._replace(args=other) for tile in again.tile]  # type: ignore[attr-defined]
            high, low = np.asarray(image), np.asarray(again)
        if layout == "LA;16B":
            high, low = low[..., ::2], low[..., 1::2]
        return _picture(image, high.astype(np.uint16) << 8 | low, layout)


def from_pillow(image: Image.Image) -> Picture:
    check_size(*image.size)
    return _picture(image, None, _raw_layout(image))


def _raw_layout(image: Image.Image) -> str:
    """How the file stores its samples, such as "RGB;16B". Known only until the image is loaded."""
    tiles = getattr(image, "tile", None)
    arguments: Any = tiles[0][3] if tiles else ""
    if tiles and tiles[0][0] in ("ppm", "ppm_plain") and isinstance(arguments, tuple) and arguments[-1] > 255:
        return "RGB;16B"
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _picture(image: Image.Image, samples: np.ndarray | None, layout: str) -> Picture:
    frames = getattr(image, "n_frames", 1)
    dropped = [f"{frames - 1} further frame{'s' * (frames > 2)}"] if frames > 1 else []
    image.load()
    profile = image.info.get("icc_profile") or b""
    if samples is None:
        samples, profile = _samples(image, profile, dropped)
    if (key := image.info.get("transparency")) is not None and image.mode in ("1", "L", "I", "I;16", "RGB"):
        samples = _with_colour_key(samples, key, layout)
    if samples.dtype != np.uint8 or layout.endswith((";16B", ";16L", ";16N")):
        dropped.append("bit depth (scaled to 8 bits)")
    if samples.dtype != np.uint8:
        samples = ((samples.astype(np.uint32) + 128) // 257).astype(np.uint8)

    orientation, tags = _exif(image)
    transpose, rows, columns = _UPRIGHT.get(orientation, (False, 1, 1))
    samples = (samples.swapaxes(0, 1) if transpose else samples)[::rows, ::columns]
    dropped += ["EXIF"] * tags + ["text"] * bool(getattr(image, "text", None))
    dropped += [name for key, name in _METADATA.items() if image.info.get(key)]
    if np.round(image.info.get("dpi", (72, 72))).tolist() not in ([72, 72], [96, 96], [1, 1], [0, 0]):
        dropped.append("print resolution")
    return Picture(samples, profile, tuple(dropped))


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
        samples = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        if not profile and (samples[..., :2] == samples[..., 1:3]).all():
            samples = samples[..., 2:] if samples.shape[2] == 4 else samples[..., 0]
        return samples, profile
    return np.asarray(image.convert({"1": "L", "La": "LA", "RGBa": "RGBA"}.get(image.mode, "RGB"))), profile


def _with_colour_key(samples: np.ndarray, key: Any, layout: str) -> np.ndarray:
    """PNG and GIF can name one colour as transparent, in the file's own bit depth."""
    if layout in ("L;2", "L;4") and key < 2 ** int(layout[-1]):
        key *= 255 // (2 ** int(layout[-1]) - 1)
    planes = np.atleast_3d(samples)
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


def _exif(image: Image.Image) -> tuple[Any, bool]:
    """The orientation still to apply, and whether there are other tags."""
    if image.format == "TIFF":  # Pillow turns these upright itself, and most of their tags are structure
        return 1, bool({270, 271, 272, 306, 315, 33432, 34665, 34853} & image.getexif().keys())
    try:
        with warnings.catch_warnings(action="ignore") if "exif" in image.info else contextlib.nullcontext():
            exif = image.getexif()
        return exif.get(ExifTags.Base.Orientation, 1), bool(exif.keys() - {ExifTags.Base.Orientation})
    except Exception:  # damaged tags must not cost the picture
        return 1, True
