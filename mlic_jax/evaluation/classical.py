"""Classical codecs, measured on the spot."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image, features

from mlic_jax.data.sources import Source
from mlic_jax.errors import MlicError
from mlic_jax.evaluation import scores
from mlic_jax.evaluation.curves import Curve
from mlic_jax.evaluation.results import curve_of

# Pillow's options, and the qualities to try. AVIF's defaults would flatter us: they subsample colour and ignore PSNR.
CLASSICAL: dict[str, tuple[dict[str, Any], tuple[int, ...]]] = {
    "jpeg": ({"optimize": True}, (10, 20, 35, 55, 75, 85, 92)),
    "webp": ({"method": 6}, (2, 10, 25, 50, 72, 82, 90)),
    "avif": ({"subsampling": "4:4:4", "speed": 6, "advanced": {"tune": "psnr"}}, (20, 30, 40, 50, 60, 70, 80)),
}
_HIGH = {"jpeg": (96, 98), "webp": (95, 99), "avif": (87, 93, 97)}  # to reach as far as qualities past 6


def check(name: str) -> None:
    if name != "jpeg" and not features.check(name):
        raise MlicError(f"this build of Pillow has no {name} encoder")


def measure(
    name: str, over_images: Callable[[Callable[[Source], list[scores.Row]]], list[scores.Row]], high: bool
) -> Curve:
    """`over_images(score)` gives the rows of the whole set."""
    options, qualities = CLASSICAL[name]
    qualities += _HIGH[name] if high else ()

    def point(quality: int) -> scores.Row:
        def compress(image: np.ndarray) -> bytes:
            Image.fromarray(image).save(buffer := io.BytesIO(), name, quality=quality, **options)
            return buffer.getvalue()

        def decompress(data: bytes) -> np.ndarray:
            return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))

        return scores.average(over_images(lambda part: scores.measure(part, compress, decompress, f"{name} {quality}")))

    how = f"Pillow {Image.__version__}, {options}, qualities {qualities}"
    return curve_of(f"{name} (measured)", [point(quality) for quality in qualities], how)
