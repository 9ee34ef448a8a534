"""Results files, ours or CompressAI's, and whether two of them are of the same images."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mlic_jax import progress
from mlic_jax.errors import MlicError
from mlic_jax.evaluation import curves, registry
from mlic_jax.evaluation.curves import Curve
from mlic_jax.evaluation.scores import Scored


class Images(NamedTuple):
    """What is known of a set. CompressAI's files say nothing, and our oldest have no digests."""

    dataset: str | None = None
    names: tuple[str, ...] = ()
    digests: tuple[str, ...] = ()

    @classmethod
    def of(cls, dataset: str | None, rows: Sequence[Mapping[str, Any]]) -> "Images":
        names, digests = (tuple(sorted(str(row[key]) for row in rows if key in row)) for key in ("image", "digest"))
        return cls(dataset, names, digests)

    def same_as(self, other: "Images") -> bool | None:
        """Returns whether two sets are the same, or None if there is no telling."""
        if self.digests and other.digests:
            return self.digests == other.digests
        if self.names and other.names and self.names != other.names:
            return False
        if self.dataset and other.dataset:
            return True if self.dataset == other.dataset else None if self.names and other.names else False
        return None

    def __str__(self) -> str:
        return f"{self.dataset} ({len(self.names)} images)" if self.names else str(self.dataset)


class Results(NamedTuple):
    path: str
    curve: Curve
    images: Images
    measured: Sequence[Curve] = ()  # the anchors that were measured beside it

    def check_images(self, images: Images) -> None:
        same = self.images.same_as(images)
        if same is False:
            raise MlicError(f"{self.path} is of other images: {self.images}, and not these, {images}")
        if same is None:
            warning = f"{self.path} does not say which images it is of; it is taken to be of {images}"
            progress.say(f"mlic: warning: {warning}", error=True)


def curve_of(name: str, points: Sequence[Scored], metrics: Sequence[str], source: str = "") -> Curve:
    """Returns the points as a curve, with those of `metrics` that every point has."""
    means = [point.means() for point in points]

    def column(key: str) -> list[float]:
        values = [each[key] for each in means]
        return [] if None in values else values

    others = {metric: column(metric) for metric in metrics if column(metric)}
    lower = tuple(metric for metric in metrics if registry.METRICS[metric].lower_is_better)
    per_image = [point.rows for point in points]
    return Curve(
        name, column("bpp"), column("psnr-rgb"), source, column("ms-ssim-rgb") or None, others, per_image, lower
    )


def read(path: str, dataset: str | None = None) -> Results:
    """Reads a results file. `dataset` names its set, if the file does not."""
    try:
        report = json.loads(Path(path).expanduser().read_bytes())  # which finds a byte-order mark and UTF-16 itself
        table = report.get("results", report)
        bpp, psnr, ms_ssim = (_column(table, _spelling(table, key)) for key in ("bpp", "psnr", "ms-ssim"))
        others = {metric: column for metric in _other_metrics(report, table) if (column := _column(table, metric))}
        if not bpp or not (psnr or ms_ssim or others):
            raise MlicError("it needs lists of `bpp`, and of a score such as `psnr-rgb` or `ms-ssim-rgb`")
        if any(len(column) != len(bpp) for column in (psnr, ms_ssim, *others.values()) if column):
            raise MlicError("its lists differ in length")
        if min(bpp) <= 0 or max(ms_ssim, default=0) > 1:
            raise MlicError("`bpp` must be positive, and MS-SSIM at most 1, not in dB")
        lower = _distances(report, others)
        named = report.get("dataset")
        per_image = [list(map(dict, rows)) for rows in report.get("per_image") or [[]]]
        images = Images.of(named if named and isinstance(named, str) else dataset, per_image[0])
    except (ValueError, TypeError, AttributeError, KeyError, RecursionError, OverflowError) as error:
        raise MlicError(f"{path} is not a results file: {error}") from error
    order = sorted(range(len(bpp)), key=bpp.__getitem__)

    def by_rate(column: list[Any]) -> list[Any]:
        return [column[i] for i in order] if len(column) == len(order) else []

    name = str(report.get("name") or Path(path).stem)
    others = {key: by_rate(each) for key, each in others.items()}
    curve = Curve(name, by_rate(bpp), by_rate(psnr), path, by_rate(ms_ssim) or None, others, by_rate(per_image), lower)
    return Results(path, curve, images, _measured_anchors(report))


def _measured_anchors(report: Mapping[str, Any]) -> list[Curve]:
    try:
        return [_curve_from_json(anchor) for anchor in report["anchors"] if anchor.get("per_image")]
    except (ValueError, TypeError, AttributeError, KeyError):  # another program's file has no such anchors
        return []


def _curve_from_json(anchor: Mapping[str, Any]) -> Curve:
    """Reads what `Curve.for_json` wrote."""
    bpp, psnr, ms_ssim = (_column(anchor, key) for key in ("bpp", "psnr", "ms_ssim"))
    others = {metric: _column(anchor["others"], metric) for metric in anchor.get("others", ())}
    lower = tuple(anchor.get("lower_is_better", ()))
    return Curve(str(anchor["name"]), bpp, psnr, anchor["source"], ms_ssim or None, others, anchor["per_image"], lower)


def _other_metrics(report: Mapping[str, Any], table: Mapping[str, Any]) -> list[str]:
    """Returns the other metrics that the file lists. Unlisted columns may hold anything, such as times."""
    listed = report.get("metrics", [])
    if not isinstance(listed, list) or not all(name in table for name in listed):
        raise MlicError(f"`metrics` must be a list of its columns' names, not {listed!r}")
    return [*listed, "ssimulacra2"]


def _distances(report: Mapping[str, Any], others: Mapping[str, list[float]]) -> tuple[str, ...]:
    """Returns the metrics where lower is better: those listed so, and LPIPS and DISTS unless they are negated."""
    listed = report.get("lower_is_better", [])
    if not isinstance(listed, list) or not all(name in report.get("metrics", []) for name in listed):
        raise MlicError(f"`lower_is_better` must be a list of names from `metrics`, not {listed!r}")
    known = [name for name, column in others.items() if name.lower() in registry.PERCEPTUAL and min(column) >= 0]
    return tuple(dict.fromkeys([*listed, *known]))


def _spelling(table: Mapping[str, Any], key: str) -> str:
    """Returns the file's name for a column. CompressAI's older files leave out the `-rgb`."""
    return f"{key}-rgb" if f"{key}-rgb" in table else key


def _column(table: Mapping[str, Any], key: str) -> list[float]:
    """Returns a column, which is empty if it is absent."""
    values = table.get(key)
    values = values if isinstance(values, list) else [values]
    if None in values:
        return []
    if not all(type(value) in (int, float) and math.isfinite(value) for value in values):
        raise MlicError(f"`{key}` holds something other than finite numbers")
    return list(map(float, values))


def is_file_name(anchor: str) -> bool:
    return anchor.lower().endswith(".json") or Path(anchor).is_file()


def published(dataset: str | None, name: str) -> Curve:
    known = {name.casefold(): curve for name, curve in curves.published(dataset or "").items()}
    if name.casefold() not in known:
        choices = (
            ", ".join(curve.name for curve in known.values())
            or "none, so an anchor must be measured or be a results file"
        )
        raise MlicError(f"there is no published curve {name!r} for {dataset}. It has: {choices}")
    return known[name.casefold()]
