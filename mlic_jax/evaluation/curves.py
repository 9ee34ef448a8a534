"""Rate-distortion curves: published ones, and BD-rates between any two."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.evaluation import bjontegaard, bootstrap
from mlic_jax.evaluation.bjontegaard import Front
from mlic_jax.evaluation.scores import decibels

_COLUMNS = {"PSNR": "psnr-rgb", "MS-SSIM": "ms-ssim-rgb"}
METRICS = tuple(_COLUMNS)  # those in dB. Any other goes by its column's name
AGREEMENT = 1.0  # between the cubic and PCHIP, in points of BD-rate
LEAST_DECIBELS = 1.0  # of overlap
LEAST_GROWTH = 0.15  # of the rate across the overlap, where there are no dB. One dB of PSNR costs about this, or more
FEW_IMAGES = 10
ABOUT_INTERVALS = "Intervals are 95%, by bootstrap. They cover the choice of pictures, not of training runs."


class Curve(NamedTuple):
    name: str
    bpp: list[float]
    psnr: list[float]
    source: str = ""
    ms_ssim: list[float] | None = None
    others: Mapping[str, list[float]] = MappingProxyType({})
    per_image: Sequence[Sequence[Mapping[str, Any]]] = ()  # for each point, the rows that it is the mean of
    lower_is_better: tuple[str, ...] = ()  # among `others`

    def _means(self, metric: str) -> list[float]:
        return {"PSNR": self.psnr, "MS-SSIM": self.ms_ssim}.get(metric, self.others.get(metric)) or []

    def has(self, metric: str) -> bool:
        return bool(self._means(metric))

    def scores(self, metric: str) -> list[float]:
        """Returns the points' scores for a metric: in dB, for one of `METRICS`."""
        if not self.has(metric):
            raise MlicError(f"{self.name} has no {metric}")
        return list(map(decibels, self._means(metric))) if metric == "MS-SSIM" else self._means(metric)

    def sign(self, metric: str) -> int:
        """Returns the sign that turns a metric's scores into ones that rise with quality."""
        return -1 if metric in self.lower_is_better else 1

    def samples(self, metric: str) -> bootstrap.Samples | None:
        scale = np.vectorize(decibels) if metric == "MS-SSIM" else lambda means: self.sign(metric) * means
        return bootstrap.samples(self.per_image, _COLUMNS.get(metric, metric), self.bpp, self._means(metric), scale)

    def for_json(self) -> dict[str, Any]:
        return self._asdict() | {"others": dict(self.others)}


def metrics_of(curves: Iterable[Curve]) -> list[str]:
    """Returns the metrics that any of the curves has."""
    found = dict.fromkeys(metric for curve in curves for metric in (*METRICS, *curve.others) if curve.has(metric))
    return [metric for metric in METRICS if metric in found] + [metric for metric in found if metric not in METRICS]


def published(dataset: str) -> dict[str, Curve]:
    curves = json.loads(Path(__file__).with_name("curves.json").read_text(encoding="utf-8")).get(dataset, {})
    return {
        name: Curve(name, curve["bpp"], curve["psnr"], curve["source"], curve.get("ms_ssim"))
        for name, curve in curves.items()
    }


class BdRate(NamedTuple):
    percent: float
    anchor: str
    metric: str
    lowest: float  # of the range of scores that both curves cover
    highest: float
    method: str
    dropped: tuple[int, int]  # dominated points, of the curve and of the anchor
    interval: tuple[float, float] | None
    notes: tuple[str, ...]

    def __str__(self) -> str:
        spec, unit = (".2f", " dB") if self.metric in METRICS else (".4g", "")
        span = f"{self.metric} {self.lowest:{spec}} to {self.highest:{spec}}{unit}"
        interval = ", interval {:+z.2f}% to {:+z.2f}%".format(*self.interval) if self.interval else ""
        return f"BD-rate against {self.anchor}: {self.percent:+z.2f}% ({span}){interval}"

    def for_json(self) -> dict[str, Any]:
        key = {"PSNR": "psnr", "MS-SSIM": "ms_ssim_db"}.get(self.metric, "score")
        return {
            "percent": self.percent,
            "anchor": self.anchor,
            f"{key}_from": self.lowest,
            f"{key}_to": self.highest,
            "method": self.method,
            "dropped": dict(zip(("curve", "anchor"), self.dropped, strict=True)),
            "interval": self.interval,
            "notes": [*self.notes, ABOUT_INTERVALS] if self.interval else self.notes,
        }


def bd_rate(curve: Curve, anchor: Curve, metric: str = "PSNR") -> BdRate:
    """Returns Bjøntegaard's mean difference in rate at an equal score, over the range that both curves cover.

    Raises `MlicError`, with the reason, where no figure could be trusted.
    """
    if curve.has(metric) and anchor.has(metric) and curve.sign(metric) != anchor.sign(metric):
        raise MlicError(f"{curve.name} and {anchor.name} differ on whether a lower {metric} is better")
    ours = _front(curve, metric)
    theirs = _front(anchor, metric)
    dropped = len(curve.bpp) - len(ours.scores), len(anchor.bpp) - len(theirs.scores)
    counts = dict.fromkeys(zip((curve.name, anchor.name), dropped, strict=True))
    notes = [f"dropped {n} dominated point{'s' if n > 1 else ''} of {name}" for name, n in counts if n]
    if reason := _why_too_narrow(ours, theirs, metric):
        raise MlicError("; ".join([f"the {metric} ranges of {curve.name} and {anchor.name} {reason}", *notes]))
    method, why = _method(ours, theirs)
    percent = bjontegaard.percent(ours, theirs, method)
    lowest, highest = sorted(curve.sign(metric) * end for end in bjontegaard.overlap(ours, theirs))
    # Dropping a failed run can flatter a curve, against one whose run at that rate is merely weak.
    loser, winner = (ours, theirs) if percent > 0 else (theirs, ours)
    if len(curve.bpp) == len(anchor.bpp) and loser.covers(winner) and not winner.covers(loser) and round(percent, 9):
        raise MlicError("; ".join(["the fits favour the curve whose every point is matched or beaten", *notes]))
    interval, doubt = _interval(curve.samples(metric), anchor.samples(metric), method)
    notes += filter(None, (why, doubt))
    return BdRate(percent, anchor.name, metric, lowest, highest, method, dropped, interval, tuple(notes))


def _front(curve: Curve, metric: str) -> Front:
    scores = curve.scores(metric)
    if (distinct := len(set(zip(curve.bpp, scores, strict=True)))) < 4:
        raise MlicError(f"a BD-rate needs four distinct points, and {curve.name} has {distinct}")
    front = Front.of(curve.bpp, curve.sign(metric) * np.array(scores))
    if len(front.scores) < 3:
        raise MlicError(
            f"{len(scores) - len(front.scores)} of the {len(scores)} points of {curve.name} are dominated: "
            f"its {metric} does not {'rise' if curve.sign(metric) > 0 else 'fall'} with the rate"
        )
    return front


def _why_too_narrow(ours: Front, theirs: Front, metric: str) -> str | None:
    low, high = bjontegaard.overlap(ours, theirs)
    if low >= high:
        return "do not overlap"
    if metric in METRICS:
        enough = round(high - low, 9) >= LEAST_DECIBELS
        return None if enough else f"overlap by only {high - low:.3g} dB, and a BD-rate needs {LEAST_DECIBELS:g} dB"
    growth = min(math.expm1(front.at(high) - front.at(low)) for front in (ours, theirs))
    if growth < LEAST_GROWTH:
        return f"overlap only while the rate grows by {growth:.1%}, and a BD-rate needs {LEAST_GROWTH:.0%}"
    return None


def _method(ours: Front, theirs: Front) -> tuple[str, str | None]:
    """Chooses the cubic where it can be trusted; otherwise another method, with a note that says why."""
    pchip, sign = bjontegaard.percent(ours, theirs, "pchip"), bjontegaard.plain_sign(ours, theirs)
    if min(len(ours.scores), len(theirs.scores)) < 4:
        why = "too few points are left for a cubic fit"
    elif not abs((cubic := bjontegaard.percent(ours, theirs, "cubic")) - pchip) <= AGREEMENT:
        why = "the cubic fit differs from it by more than one point, so it does not follow these curves"
    elif sign * cubic < 0:
        why = "the cubic fit favours the curve that is nowhere better"
    else:
        return "cubic", None
    if sign * pchip < 0:
        return "linear", "from straight lines between the points, since PCHIP favours the curve that is nowhere better"
    return "pchip", f"from PCHIP, since {why}"


def _interval(
    ours: bootstrap.Samples | None, theirs: bootstrap.Samples | None, method: str
) -> tuple[tuple[float, float] | None, str | None]:
    """Returns the interval, if there can be one, and any doubt about it."""
    if ours is None or theirs is None or ours.images != theirs.images or len(ours.images) < 2 or ours.same_as(theirs):
        return None, None
    if (interval := bootstrap.interval(ours, theirs, method)) is None:
        return None, "no interval, since many other choices of these pictures give no BD-rate"
    count = len(ours.images)
    return interval, f"with only {count} pictures, the interval is too narrow" if count < FEW_IMAGES else None
