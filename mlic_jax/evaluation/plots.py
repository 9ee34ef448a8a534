"""Figures. Names that users gave are drawn as plain text, never as mathematics."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mlic_jax.evaluation.curves import Curve
from mlic_jax.files import write_atomically


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(buffer := io.BytesIO(), format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, buffer.getvalue())


def plot_curves(path: Path, title: str, ours: Curve, others: Sequence[Curve]) -> None:
    figure = Figure((7.5, 5.2), layout="constrained")
    axes = figure.subplots()
    lines = axes.plot(ours.bpp, ours.psnr, "o-", color="black", linewidth=2, zorder=3)
    for curve in others:
        lines += axes.plot(curve.bpp, curve.psnr, ".-", linewidth=1)
    axes.set(xlabel="bits per pixel", ylabel="PSNR (dB)")
    axes.set(xlim=(0, 1.5 * max(ours.bpp)), ylim=(min(ours.psnr) - 1.5, max(ours.psnr) + 1.5))
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    legend = axes.legend(lines, [" "] * len(lines), loc="lower right")
    for text, curve in zip(legend.get_texts(), (ours, *others), strict=True):
        text.set(text=curve.name, parse_math=False)
    _save(figure, path)


def plot_scaling(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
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
    _save(figure, path)


def plot_attention(
    path: Path, image: np.ndarray, maps: Mapping[str, np.ndarray], query: tuple[int, int], cell: int
) -> None:
    figure = Figure((6 * len(maps), min(max(5.2 * len(image) / image.shape[1], 2), 12) + 0.5), layout="constrained")
    for axes, (name, weights) in zip(figure.subplots(1, len(maps), squeeze=False)[0], maps.items(), strict=True):
        axes.imshow(image)
        box = (-0.5, weights.shape[1] * cell - 0.5, len(weights) * cell - 0.5, -0.5)
        figure.colorbar(axes.imshow(weights, "inferno", alpha=0.6, extent=box, interpolation="nearest"), shrink=0.8)
        axes.plot(*query, "*", color="cyan", markersize=14, markeredgecolor="black")
        axes.set(title=name, xticks=[], yticks=[])
    _save(figure, path)
