"""Rate-distortion curves: published ones, and BD-rates between any two."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.errors import MlicError

METRICS = ("PSNR", "MS-SSIM")


class Curve(NamedTuple):
    name: str
    bpp: list[float]
    psnr: list[float]
    source: str = ""
    ms_ssim: list[float] | None = None

    def has(self, metric: str) -> bool:
        return bool(self.psnr if metric == "PSNR" else self.ms_ssim)

    def scores(self, metric: str) -> list[float]:
        """In dB, for one of `METRICS`."""
        if not self.has(metric):
            raise MlicError(f"{self.name} has no {metric}")
        return self.psnr if metric == "PSNR" else list(map(decibels, self.ms_ssim or ()))


def decibels(ms_ssim: float) -> float:
    return -10 * math.log10(max(1 - ms_ssim, 1e-10))


class BdRate(NamedTuple):
    percent: float
    anchor: str
    metric: str
    lowest: float  # of the range that both curves cover, in dB
    highest: float

    def __str__(self) -> str:
        span = f"{self.metric} {self.lowest:.2f} to {self.highest:.2f} dB"
        return f"BD-rate against {self.anchor}: {self.percent:+.2f}% ({span})"

    def for_json(self) -> dict[str, Any]:
        key = "psnr" if self.metric == "PSNR" else "ms_ssim_db"
        return {"percent": self.percent, "anchor": self.anchor, f"{key}_from": self.lowest, f"{key}_to": self.highest}


def published(dataset: str) -> dict[str, Curve]:
    curves = json.loads(Path(__file__).with_name("curves.json").read_text(encoding="utf-8")).get(dataset, {})
    return {
        name: Curve(name, curve["bpp"], curve["psnr"], curve["source"], curve.get("ms_ssim"))
        for name, curve in curves.items()
    }


def bd_rate(curve: Curve, anchor: Curve, metric: str = "PSNR") -> BdRate:
    """Bjøntegaard's mean difference in rate at an equal score, from cubic fits, over the range that both cover."""
    ours, theirs = curve.scores(metric), anchor.scores(metric)
    for name, scores in ((curve.name, ours), (anchor.name, theirs)):
        if len(set(scores)) < 4:
            raise MlicError(f"a cubic fit needs four distinct points, and {name} has {len(set(scores))}")
    low, high = max(min(ours), min(theirs)), min(max(ours), max(theirs))
    if low >= high:
        raise MlicError(f"the {metric} ranges of {curve.name} and {anchor.name} do not overlap")

    def mean_log_rate(scores: list[float], bpp: list[float]) -> float:
        integral = np.polynomial.Polynomial.fit(scores, np.log(bpp), 3).integ()
        return float(integral(high) - integral(low)) / (high - low)

    change = mean_log_rate(ours, curve.bpp) - mean_log_rate(theirs, anchor.bpp)
    return BdRate(100 * float(np.expm1(change)), anchor.name, metric, low, high)
