"""Rate-distortion curves: published ones, classical codecs measured on the spot, and BD-rates between them."""

import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from PIL import Image, features

from mlic_jax.errors import MlicError

if TYPE_CHECKING:
    from mlic_jax.data.sources import Source

# Pillow's options, and the qualities to try. AVIF's defaults would flatter us: they subsample colour and ignore PSNR.
CLASSICAL: dict[str, tuple[dict[str, Any], tuple[int, ...]]] = {
    "jpeg": ({"optimize": True}, (10, 20, 35, 55, 75, 85, 92)),
    "webp": ({"method": 6}, (2, 10, 25, 50, 72, 82, 90)),
    "avif": ({"subsampling": "4:4:4", "speed": 6, "advanced": {"tune": "psnr"}}, (20, 30, 40, 50, 60, 70, 80)),
}


class Curve(NamedTuple):
    name: str
    bpp: list[float]
    psnr: list[float]
    source: str = ""


class BdRate(NamedTuple):
    percent: float
    anchor: str
    psnr_from: float
    psnr_to: float

    def __str__(self) -> str:
        return (
            f"BD-rate against {self.anchor}: {self.percent:+.2f}% (PSNR {self.psnr_from:.2f} to {self.psnr_to:.2f} dB)"
        )


def published(dataset: str) -> dict[str, Curve]:
    curves = json.loads(Path(__file__).with_name("curves.json").read_text(encoding="utf-8")).get(dataset, {})
    return {name: Curve(name, curve["bpp"], curve["psnr"], curve["source"]) for name, curve in curves.items()}


def measure_classical(name: str, source: "Source") -> Curve:
    from mlic_jax.evaluation import scores

    if name != "jpeg" and not features.check(name):
        raise MlicError(f"this build of Pillow has no {name} encoder")
    options, qualities = CLASSICAL[name]

    def point(quality: int) -> scores.Row:
        def compress(image: np.ndarray) -> bytes:
            Image.fromarray(image).save(buffer := io.BytesIO(), name, quality=quality, **options)
            return buffer.getvalue()

        def decompress(data: bytes) -> np.ndarray:
            return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))

        return scores.average(scores.measure(source, compress, decompress, f"{name} {quality}"))

    points = [point(quality) for quality in qualities]
    how = f"Pillow {Image.__version__}, {options}, qualities {qualities}"
    return Curve(f"{name} (measured)", [p["bpp"] for p in points], [p["psnr-rgb"] for p in points], how)


def bd_rate(curve: Curve, anchor: Curve) -> BdRate:
    """Bjøntegaard's mean difference in rate at equal PSNR, from cubic fits, over the range that both cover."""
    for each in (curve, anchor):
        if len(set(each.psnr)) < 4:
            raise MlicError(f"a cubic fit needs four distinct points, and {each.name} has {len(set(each.psnr))}")
    low, high = max(min(curve.psnr), min(anchor.psnr)), min(max(curve.psnr), max(anchor.psnr))
    if low >= high:
        raise MlicError(f"the PSNR ranges of {curve.name} and {anchor.name} do not overlap")

    def mean_log_rate(each: Curve) -> float:
        integral = np.polynomial.Polynomial.fit(each.psnr, np.log(each.bpp), 3).integ()
        return float(integral(high) - integral(low)) / (high - low)

    return BdRate(100 * float(np.expm1(mean_log_rate(curve) - mean_log_rate(anchor))), anchor.name, low, high)
