"""The mathematics of BD-rate, on arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator


class Front(NamedTuple):
    """The points of a curve that no other beats. Both scores and rates rise strictly."""

    scores: np.ndarray
    log_rates: np.ndarray

    @classmethod
    def of(cls, bpp: ArrayLike, scores: ArrayLike) -> "Front":
        """Builds the frontier. A point is dropped if another scores at least as well with no more bits."""
        rates, values = np.log(np.asarray(bpp, float)), np.asarray(scores, float)
        order = np.lexsort((-values, rates))
        rates, values = rates[order], values[order]
        kept = np.append(True, values[1:] > np.maximum.accumulate(values)[:-1])
        return cls(values[kept], rates[kept])

    def at(self, scores: ArrayLike) -> np.ndarray:
        """Returns log rates, on straight lines between the points."""
        return np.interp(np.asarray(scores), self.scores, self.log_rates)

    def covers(self, other: "Front") -> bool:
        """Returns whether each of the other's points is matched or beaten by one of these."""
        beats = (self.scores[:, None] >= other.scores) & (self.log_rates[:, None] <= other.log_rates)
        return bool(beats.any(axis=0).all())


def overlap(a: Front, b: Front) -> tuple[float, float]:
    return float(max(a.scores[0], b.scores[0])), float(min(a.scores[-1], b.scores[-1]))


def _cubic(front: Front, low: float, high: float) -> float:
    # By least squares, with the overlap moved to −1…1. There, the odd terms have a mean of 0, and x² of ⅓.
    powers = np.vander((2 * front.scores - low - high) / (high - low), 4, increasing=True)
    sizes = np.linalg.norm(powers, axis=0)
    terms = np.linalg.lstsq(powers / sizes, front.log_rates, rcond=None)[0] / sizes
    return terms[0] + terms[2] / 3


def _pchip(front: Front, low: float, high: float) -> float:
    return PchipInterpolator(*front).integrate(low, high) / (high - low)


def _linear(front: Front, low: float, high: float) -> float:
    knots = np.clip(front.scores, low, high)
    rates = front.at(knots)
    return np.diff(knots) @ (rates[1:] + rates[:-1]) / 2 / (high - low)


_MEAN_LOG_RATE: dict[str, Callable[[Front, float, float], float]] = {
    "cubic": _cubic,
    "pchip": _pchip,
    "linear": _linear,
}


def percent(curve: Front, anchor: Front, method: str) -> float:
    """Returns the mean change in rate at an equal score, over the range that both cover."""
    mean, span = _MEAN_LOG_RATE[method], overlap(curve, anchor)
    with np.errstate(over="ignore"):  # a cubic can swing without bound
        return 100 * float(np.expm1(mean(curve, *span) - mean(anchor, *span)))


def plain_sign(curve: Front, anchor: Front) -> int:
    """Returns −1 if the curve needs no more bits at any point of either, +1 for the reverse, and otherwise 0."""
    knots = np.clip(np.append(curve.scores, anchor.scores), *overlap(curve, anchor))
    gaps = (curve.at(knots) - anchor.at(knots)).round(12)
    return int((gaps >= 0).all()) - int((gaps <= 0).all())
