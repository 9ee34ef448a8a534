"""Classical codecs, measured on the spot."""

import functools
import io
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image, features

from mlic_jax.errors import MlicError
from mlic_jax.evaluation import scores


class _Pillow(NamedTuple):
    format: str
    options: dict[str, Any]
    knob: str = "quality"

    def library(self) -> str | None:
        """Returns its name and version, or None if this build lacks it."""
        if self.format == "jpeg":
            turbo = features.version("libjpeg_turbo")
            inner = f"libjpeg-turbo {turbo}" if turbo else f"libjpeg {features.version('jpg')}"
        elif features.check(self.format):
            inner = f"lib{self.format} {features.version(self.format)}"
        else:
            return None
        return f"Pillow {Image.__version__}, {inner}{_av1_codecs() if self.format == 'avif' else ''}"

    def compress(self, level: float, image: np.ndarray) -> bytes:
        Image.fromarray(image).save(buffer := io.BytesIO(), self.format, quality=level, **self.options)
        return buffer.getvalue()

    def decompress(self, data: bytes) -> np.ndarray:
        return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))


def _av1_codecs() -> str:
    """Returns the AV1 codecs that do libavif's work. Pillow has no public call for their versions."""
    from PIL import AvifImagePlugin

    versions = getattr(getattr(AvifImagePlugin, "_avif", None), "codec_versions", None)
    return f" ({versions()})" if versions else ""


class _JpegXl(NamedTuple):
    options: dict[str, Any]
    knob: str = "distance"

    def library(self) -> str | None:
        if not imagecodecs.JPEGXL.available:
            return None
        return f"imagecodecs {imagecodecs.__version__}, {imagecodecs.jpegxl_version()}"

    def compress(self, level: float, image: np.ndarray) -> bytes:
        pixels = np.ascontiguousarray(image)
        return bytes(imagecodecs.jpegxl_encode(pixels, distance=level, lossless=False, **self.options))

    def decompress(self, data: bytes) -> np.ndarray:
        return imagecodecs.jpegxl_decode(data)


class _Peer(NamedTuple):
    codec: _Pillow | _JpegXl
    levels: tuple[float, ...]  # by rising rate
    high: tuple[float, ...]  # to reach as far as qualities past 6


# AVIF's defaults are what people use. On PSNR they would flatter us, since they subsample colour and aim elsewhere.
_AVIF_FOR_PSNR = {"subsampling": "4:4:4", "speed": 6, "advanced": {"tune": "psnr"}}
CLASSICAL = {
    "jpeg": _Peer(_Pillow("jpeg", {"optimize": True}), (10, 20, 35, 55, 75, 85, 92), (96, 98)),
    "webp": _Peer(_Pillow("webp", {"method": 6}), (2, 10, 25, 50, 72, 82, 90), (95, 99)),
    "avif": _Peer(_Pillow("avif", _AVIF_FOR_PSNR), (20, 30, 40, 50, 60, 70, 80), (87, 93, 97)),
    "avif-default": _Peer(_Pillow("avif", {}), (15, 25, 35, 45, 55, 65, 75, 85), (92, 97)),
    "jxl": _Peer(_JpegXl({"effort": 7}), (18, 12, 8, 5.5, 3.5, 2.3, 1.5, 1), (0.6, 0.35, 0.2)),  # cjxl's effort
}


def check(name: str) -> None:
    if CLASSICAL[name].codec.library() is None:
        raise MlicError(f"this build of {'imagecodecs' if name == 'jxl' else 'Pillow'} has no {name} encoder")


class Sweep(NamedTuple):
    """A classical codec at each of its levels."""

    name: str
    how: str
    points: list[str]
    trial: scores.Trial
    timed: bool = True  # or else its pictures are shared among the cores

    @classmethod
    def of(cls, name: str, high: bool) -> "Sweep":
        codec, levels, more = CLASSICAL[name]
        levels += more if high else ()
        return cls(
            f"{name} (measured)",
            f"{codec.library()}; {codec.options or 'default settings'}; {codec.knob} {', '.join(map(str, levels))}",
            [f"{name}-{codec.knob[0]}{level:g}" for level in levels],
            scores.round_trips([functools.partial(codec.compress, level) for level in levels], codec.decompress),
        )
