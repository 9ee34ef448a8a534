"""What `mlic eval` found, and its results file."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mlic_jax.errors import MlicError
from mlic_jax.evaluation import curves
from mlic_jax.evaluation.curves import BdRate, Curve
from mlic_jax.evaluation.scores import Row, Scored
from mlic_jax.storage.files import write_bytes


class Point(NamedTuple):
    model: str
    model_id: str
    quality: float | None
    scored: Scored

    @property
    def label(self) -> str:
        return self.model if self.quality is None else f"{self.model} q{self.quality:g}"

    def means(self) -> Row:
        return {"model": self.model, "model_id": self.model_id, "quality": self.quality} | self.scored.means()


class Comparison(NamedTuple):
    metric: str
    anchor: str
    result: BdRate | None
    reason: str = ""  # why there is none


def compare(curve: Curve, anchors: Sequence[Curve]) -> list[Comparison]:
    """Compares a curve with each anchor, on each metric that both have."""
    found = []
    for metric in curves.metrics_of([curve]):
        for anchor in (anchor for anchor in anchors if anchor.has(metric)):
            try:
                found.append(Comparison(metric, anchor.name, curves.bd_rate(curve, anchor, metric)))
            except MlicError as error:
                found.append(Comparison(metric, anchor.name, None, str(error)))
    return found


class Report(NamedTuple):
    dataset: str
    method: dict[str, Any]  # how the pictures were coded and timed
    metrics: Sequence[str]  # beyond PSNR and MS-SSIM
    points: list[Point]  # by rising rate
    curve: Curve
    given: list[Curve]  # anchors that are published, or from files
    measured: list[Curve]
    comparisons: list[Comparison]

    def for_json(self) -> dict[str, Any]:
        means = [point.means() for point in self.points]
        keys = {"PSNR": "bd_rates", "MS-SSIM": "bd_rates_ms_ssim"} | {name: f"bd_rates_{name}" for name in self.metrics}
        return {
            "name": self.curve.name,
            "dataset": self.dataset,
            **self.method,
            "metrics": self.metrics,
            "lower_is_better": self.curve.lower_is_better,
            "results": {key: [point[key] for point in means] for key in means[0]},
            **{
                key: [each.result.for_json() for each in self.comparisons if each.result and each.metric == metric]
                for metric, key in keys.items()
            },
            "withheld": [
                {"anchor": each.anchor, "metric": each.metric, "reason": each.reason}
                for each in self.comparisons
                if not each.result
            ],
            "anchors": [anchor.for_json() for anchor in (*self.given, *self.measured)],
            "per_image": [point.scored.rows for point in self.points],
        }

    def write(self, out: Path | None, plot: Path | None, replace: bool) -> None:
        if out:
            write_bytes(out, json.dumps(self.for_json(), indent=1).encode(), replace=replace)
        if plot:
            from mlic_jax.evaluation.plots import plot_curves

            plot_curves(plot, {self.dataset: ([self.curve], [*self.given, *self.measured])}, replace)
