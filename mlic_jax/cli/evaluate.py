"""`mlic eval`."""

import argparse
import functools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlic_jax import progress
from mlic_jax.cli import common
from mlic_jax.errors import MlicError
from mlic_jax.files import write_atomically
from mlic_jax.model.config import HIGHEST_QUALITY, LOWEST_QUALITY

if TYPE_CHECKING:
    from mlic_jax.data.sources import Source
    from mlic_jax.evaluation.curves import Curve

_USUAL_ANCHORS = {
    "kodak": ["JPEG", "WebP", "AVIF 4:4:4", "BPG 4:4:4", "VTM-18.0"],
    "tecnick": ["VTM-18.0"],
    "clic": ["VTM-17.0"],
}
_COLUMNS = {
    "psnr-rgb": ("PSNR", ".3f"),
    "ms-ssim-rgb": ("MS-SSIM", ".5f"),
    "ms-ssim-db": ("in dB", ".2f"),
    "encoding_time": ("encode s", ".3f"),
    "decoding_time": ("decode s", ".3f"),
}


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "eval",
        evaluate,
        "mlic eval --dataset kodak --plot kodak.png",
        "mlic eval --dataset clic --model q1.pth.tar --model q2.pth.tar --out results.json",
        "mlic eval --dataset my_photos/ --measure webp --measure avif --per-image",
    )
    parser.add_argument("--dataset", required=True, metavar="kodak|tecnick|clic|DIR|tfds:NAME")
    parser.add_argument("--data-dir", type=Path, metavar="DIR", help="holds DIR/kodak/ and so on (default: a cache)")
    parser.add_argument("--model", action="append", metavar="M", help=common.MODEL_HELP + "; repeat it for a curve")
    parser.add_argument(
        "-q", "--quality", type=common.quality, nargs="+", help="for variable-rate models (default: 1 to 6)"
    )
    parser.add_argument("--coder", choices=("lax", "tfc"), default="lax")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--effort", type=int, choices=range(4), default=0)
    how.add_argument("--estimate", action="store_true", help="rates from likelihoods, on all devices; no files")
    parser.add_argument("--anchor", action="append", metavar="NAME", help="a published curve to compare with")
    parser.add_argument(
        "--measure", action="append", default=[], choices=("jpeg", "webp", "avif"), help="a codec to compare with"
    )
    parser.add_argument("--per-image", action="store_true", help="print each image's scores too")
    parser.add_argument("--out", type=Path, metavar="results.json")
    parser.add_argument("--plot", type=common.plot_path, metavar="PNG")
    parser.add_argument("-f", "--force", action="store_true", help="overwrite --out and --plot")


def _published(dataset: str, names: list[str] | None) -> list["Curve"]:
    from mlic_jax.evaluation import curves

    known = {name.casefold(): curve for name, curve in curves.published(dataset).items()}
    for name in names or ():
        if name.casefold() not in known:
            choices = ", ".join(curve.name for curve in known.values()) or "none; use --measure"
            raise MlicError(f"there is no published curve {name!r} for {dataset}. It has: {choices}")
    return [known[name.casefold()] for name in names or _USUAL_ANCHORS.get(dataset, [])]


def _points(arguments: argparse.Namespace, source: "Source") -> list[dict[str, Any]]:
    """One for each model and quality, by rising rate."""
    from mlic_jax.coding.codec import load
    from mlic_jax.evaluation import scores

    models, points = arguments.model or [None], []
    for model in filter(None, models):
        if "://" not in model and not Path(model).expanduser().exists():
            raise MlicError(f"{model}: no such model")
    for model in models:
        codec, name = load(model, coder=arguments.coder), model or "embedded"
        qualities = arguments.quality or range(LOWEST_QUALITY, HIGHEST_QUALITY + 1)
        for quality in map(float, qualities) if codec.config.variable_rate else [None]:
            label = name if quality is None else f"{name} q{quality:g}"
            if arguments.estimate:
                rows = scores.estimate(source, codec, quality, label)
            else:
                compress = functools.partial(codec.compress, quality=quality, effort=arguments.effort)
                rows = scores.measure(source, compress, codec.decompress, label)
            points.append({"label": label, "model": name, "quality": quality, "images": rows} | scores.average(rows))
    return sorted(points, key=lambda point: point["bpp"])


def evaluate(arguments: argparse.Namespace) -> None:
    """Score models on a set of images."""
    from mlic_jax.data.benchmark_sets import open_dataset
    from mlic_jax.evaluation import curves

    common.check_outputs(arguments.force, arguments.out, arguments.plot)
    dataset, source = open_dataset(arguments.dataset, arguments.data_dir)
    anchors, points = _published(dataset, arguments.anchor), _points(arguments, source)

    rates = "estimated from likelihoods" if arguments.estimate else "from real files"
    progress.say(f"{dataset}: {len(source)} images, rates {rates}")
    columns = {"bpp": ("estimated bpp" if arguments.estimate else "bpp", ".4f"), **_COLUMNS}
    for point in points if arguments.per_image else ():
        common.print_table(point["images"], {"image": (point["label"], ""), **columns})
        progress.say("")
    common.print_table(points, {"label": ("model", ""), **columns})
    if not arguments.estimate:
        compiling = sum(point["compilation_time"] for point in points) * len(source)
        progress.say(f"Compiling and loading programs took {compiling:.1f} s more.")

    results = {key: [point[key] for point in points] for key in points[0] if key not in ("label", "images")}
    name = ", ".join(Path(model).name for model in arguments.model or ["mlic-jax embedded"])
    ours = curves.Curve(name + " (estimated)" * arguments.estimate, results["bpp"], results["psnr-rgb"])
    anchors += [curves.measure_classical(codec, source) for codec in arguments.measure]
    bd_rates = []
    for anchor in anchors:
        try:
            bd_rates.append(curves.bd_rate(ours, anchor))
            progress.say("Estimated " * arguments.estimate + str(bd_rates[-1]))
        except MlicError as error:
            progress.say(f"No BD-rate against {anchor.name}: {error}")

    if arguments.out:
        report = {"name": ours.name, "dataset": dataset, "rates": rates, "effort": arguments.effort, "results": results}
        report |= {"bd_rates": [bd._asdict() for bd in bd_rates], "anchors": [anchor._asdict() for anchor in anchors]}
        report["per_image"] = [point["images"] for point in points]
        write_atomically(arguments.out, json.dumps(report, indent=1).encode())
    if arguments.plot:
        from mlic_jax.evaluation.plots import plot_curves

        plot_curves(arguments.plot, dataset, ours, anchors)
