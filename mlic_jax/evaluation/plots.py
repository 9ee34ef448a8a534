"""Figures. Names that users gave are drawn as plain text, never as mathematics."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mlic_jax.evaluation.curves import METRICS, Curve, metrics_of
from mlic_jax.progress import one_line
from mlic_jax.storage.files import write_bytes


def _save(figure: Figure, path: Path, replace: bool) -> None:
    figure.savefig(buffer := io.BytesIO(), format=path.suffix[1:].lower(), dpi=110)
    write_bytes(path, buffer.getvalue(), replace=replace)


def plot_curves(path: Path, sets: Mapping[str, tuple[Sequence[Curve], Sequence[Curve]]], replace: bool) -> None:
    """Plots a row for each set of images, as (results, anchors), and a column for each of the results' metrics."""
    metrics = metrics_of(curve for results, _ in sets.values() for curve in results)
    figure = Figure((7 * len(metrics), 5.2 * len(sets)), layout="constrained")
    grid = figure.subplots(len(sets), len(metrics), squeeze=False)
    for row, (title, (results, anchors)) in zip(grid, sets.items(), strict=True):
        for axes, metric in zip(row, metrics, strict=True):
            drawn = [(i, curve) for i, curve in enumerate([*results, *anchors]) if curve.has(metric)]
            ours = [curve for i, curve in drawn if i < len(results)]
            axes.set_title(one_line(title), parse_math=False)
            if not ours:
                continue
            lower = metric in ours[0].lower_is_better
            for i, curve in drawn:
                style: Any = {"marker": "o", "lw": 2, "zorder": 3} if i < len(results) else {"marker": ".", "lw": 1}
                axes.plot(curve.bpp, curve.scores(metric), color=f"C{i - 1}" if i else "black", **style)
            scores = [score for curve in ours for score in curve.scores(metric)]
            axes.set(xlabel="bits per pixel", xlim=(0, 1.5 * max(max(curve.bpp) for curve in ours)))
            margin = 1.5 if metric in METRICS else 0.15 * (max(scores) - min(scores) or abs(scores[0]) or 1)
            axes.set_ylim(min(scores) - margin, max(scores) + margin)
            remark = " (dB)" if metric in METRICS else " (lower is better)" if lower else ""
            axes.set_ylabel(one_line(metric) + remark, parse_math=False)
            axes.grid(alpha=0.3)
            legend = axes.legend(axes.lines, [" "] * len(drawn), loc="upper right" if lower else "lower right")
            for text, (_, curve) in zip(legend.get_texts(), drawn, strict=True):
                text.set(text=one_line(curve.name), parse_math=False)
    _save(figure, path, replace)


def plot_scaling(path: Path, rows: Sequence[Mapping[str, Any]], replace: bool) -> None:
    figure = Figure((12, 4), layout="constrained")
    columns = {"seconds": "forward pass (s)", "peak_gb": "peak memory (GB)", "gmacs": "MACs (G)"}
    for axes, (key, label) in zip(figure.subplots(1, 3), columns.items(), strict=True):
        for kind, colour in (("linear", "C0"), ("vanilla", "C3")):
            points = [(row["side"] ** 2 / 1e6, row[key], row["measured"]) for row in rows if row["attention"] == kind]
            x, y, measured = np.array(points, float).T
            axes.plot(x, y, "o-", color=colour, markerfacecolor="white", label=f"{kind} attention")
            solid = (measured > 0) | (key == "gmacs")
            axes.plot(x[solid], y[solid], "o", color=colour)
        axes.set(xlabel="megapixels", ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.3)
    axes.legend()
    figure.suptitle("Hollow points were not run: they come from the compiler's analysis")
    _save(figure, path, replace)


def plot_attention(
    path: Path, image: np.ndarray, maps: Mapping[str, np.ndarray], query: tuple[int, int], cell: int, replace: bool
) -> None:
    figure = Figure((6 * len(maps), min(max(5.2 * len(image) / image.shape[1], 2), 12) + 0.5), layout="constrained")
    for axes, (name, weights) in zip(figure.subplots(1, len(maps), squeeze=False)[0], maps.items(), strict=True):
        axes.imshow(image)
        box = (-0.5, weights.shape[1] * cell - 0.5, len(weights) * cell - 0.5, -0.5)
        figure.colorbar(axes.imshow(weights, "inferno", alpha=0.6, extent=box, interpolation="nearest"), shrink=0.8)
        axes.plot(*query, "*", color="cyan", markersize=14, markeredgecolor="black")
        axes.set(title=name, xticks=[], yticks=[])
    _save(figure, path, replace)
