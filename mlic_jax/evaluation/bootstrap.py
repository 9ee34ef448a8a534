"""How far a BD-rate would move with another choice of pictures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.evaluation import bjontegaard
from mlic_jax.evaluation.bjontegaard import Front

DRAWS, SEED, TAIL = 1000, 0, 0.025


class Samples(NamedTuple):
    """A curve, before its means over the images are taken."""

    images: tuple[str, ...]  # in a fixed order, so that two curves' columns pair up
    bpp: np.ndarray  # [points, images]
    scores: np.ndarray
    scale: Callable[[np.ndarray], np.ndarray]  # for the mean scores, such as to dB

    def same_as(self, other: "Samples") -> bool:
        return np.array_equal(self.bpp, other.bpp) and np.array_equal(self.scores, other.scores)

    def front(self, weights: np.ndarray) -> Front:
        return Front.of(self.bpp @ weights, self.scale(self.scores @ weights))


def samples(
    per_image: Sequence[Sequence[Mapping[str, Any]]],
    column: str,
    bpp: Sequence[float],
    means: Sequence[float],
    scale: Callable[[np.ndarray], np.ndarray],
) -> Samples | None:
    """Returns each image's scores, or None unless every point has them all and `bpp` and `means` are their means."""

    def identity(row: Mapping[str, Any]) -> str:
        return str(row.get("digest", row.get("image")))

    points = [sorted(rows, key=identity) for rows in per_image]
    sets = {tuple(map(identity, rows)) for rows in points}
    if len(points) != len(bpp) or len(sets) != 1 or not points[0]:
        return None
    values = [[[row.get(key) for row in rows] for rows in points] for key in ("bpp", column)]
    if not all(isinstance(value, int | float) for table in values for row in table for value in row):
        return None
    rates, scores = tables = np.array(values, float)
    fits = rates.min() > 0 and np.allclose(tables.mean(axis=2), [bpp, means], rtol=1e-3)
    return Samples(sets.pop(), rates, scores, scale) if fits else None


def interval(curve: Samples, anchor: Samples, method: str) -> tuple[float, float] | None:
    """Returns the middle 95% of the BD-rates of sets that are drawn from the images, with replacement.

    Both curves get the same draw, so what a picture costs both of them cancels. None if too many draws have no figure.
    """
    count = len(curve.images)
    draws = np.random.default_rng(SEED).multinomial(count, np.full(count, 1 / count), DRAWS)
    distinct, repeats = np.unique(draws, axis=0, return_counts=True)

    def percent(weights: np.ndarray) -> float:
        ours, theirs = curve.front(weights), anchor.front(weights)
        low, high = bjontegaard.overlap(ours, theirs)
        too_few = method == "cubic" and min(len(ours.scores), len(theirs.scores)) < 4
        return bjontegaard.percent(ours, theirs, "pchip" if too_few else method) if low < high else np.nan

    percents = np.repeat([percent(counts / count) for counts in distinct], repeats)
    found = percents[np.isfinite(percents)]
    if len(found) < (1 - TAIL) * DRAWS:
        return None
    low, high = np.quantile(found, [TAIL, 1 - TAIL])
    return float(low), float(high)
