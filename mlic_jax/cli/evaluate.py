"""`mlic eval`."""

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlic_jax.cli import common
from mlic_jax.errors import MlicError
from mlic_jax.model.config import TRAINED_QUALITIES
from mlic_jax.runtime import progress, workload
from mlic_jax.runtime.files import write_atomically

if TYPE_CHECKING:
    from mlic_jax.data.sources import Source
    from mlic_jax.evaluation.curves import Curve
    from mlic_jax.evaluation.scores import Row
    from mlic_jax.weights.tensors import Model

_USUAL_ANCHORS = {
    "kodak": ["JPEG", "WebP", "AVIF 4:4:4", "BPG 4:4:4", "VTM-18.0", "VTM (CompressAI)"],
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
    parser.add_argument("--data-dir", metavar="DIR", help="holds DIR/kodak/ and so on (default: a cache)")
    parser.add_argument("--model", action="append", metavar="M", help=common.MODEL_HELP + "; repeat it for a curve")
    parser.add_argument(
        "-q", "--quality", type=common.quality, nargs="+", help="for variable-rate models (default: 1 to 6)"
    )
    parser.add_argument("--coder", choices=("lax", "tfc"), default="lax")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--effort", type=int, choices=range(5), default=0)
    how.add_argument("--estimate", action="store_true", help="rates from likelihoods; no files")
    parser.add_argument(
        "--anchor",
        action="append",
        metavar="NAME|results.json",
        help="a published curve or another run to compare with",
    )
    parser.add_argument(
        "--measure", action="append", default=[], choices=("jpeg", "webp", "avif"), help="a codec to compare with"
    )
    parser.add_argument("--per-image", action="store_true", help="print each image's scores too")
    parser.add_argument("--name", help="what to call these results in tables and plots (default: the models' names)")
    parser.add_argument("--out", type=common.local_path, metavar="results.json")
    parser.add_argument("--plot", type=common.plot_path, metavar="PNG")
    parser.add_argument("-f", "--force", action="store_true", help="overwrite --out and --plot")
    common.add_plugin_option(parser)
    common.add_host_options(parser)


def _scorer(arguments: argparse.Namespace, model: "Model") -> Callable[[float | None, str, "Source"], list["Row"]]:
    from mlic_jax.coding.encoder import encode
    from mlic_jax.coding.picture import PictureCoder
    from mlic_jax.evaluation import scores
    from mlic_jax.images.picture import Picture
    from mlic_jax.runtime.programs import DEVICE

    coder_on = functools.cache(lambda device: PictureCoder(model, arguments.coder))

    def score(quality: float | None, label: str, source: "Source") -> list["Row"]:
        if arguments.estimate:
            return scores.estimate(source, model, quality, label)
        coder = coder_on(DEVICE.get())
        return scores.measure(
            source,
            lambda image: encode(coder, Picture(image), quality, effort=arguments.effort),
            lambda data: coder.decode(data).pixels,
            label,
        )

    return score


def _points(arguments: argparse.Namespace, source: "Source") -> list[dict[str, Any]]:
    """One for each model and quality, by rising rate."""
    from mlic_jax.evaluation import scores, sharing
    from mlic_jax.weights.store import read_model

    names, points = arguments.model or [None], []
    for name in filter(None, names):
        if "://" not in name and not Path(name).expanduser().exists():
            raise MlicError(f"{name}: no such model")
    for name in workload.each(names, "models", "model"):
        model, name = read_model(name), name or "embedded"
        score, qualities = (
            _scorer(arguments, model),
            arguments.quality or range(TRAINED_QUALITIES[0], TRAINED_QUALITIES[1] + 1),
        )
        for quality in workload.each(
            [*map(float, qualities)] if model.config.variable_rate else [None], name, "quality"
        ):
            label = name if quality is None else f"{name} q{quality:g}"
            rows = sharing.over_images(source, functools.partial(score, quality, label))
            points.append({"label": label, "model": name, "quality": quality, "images": rows} | scores.average(rows))
    return sorted(points, key=lambda point: point["bpp"])


def _anchors(names: list[str] | None, dataset: str, source: "Source") -> list["Curve"]:
    from mlic_jax.evaluation import results, scores

    images, anchors = functools.cache(lambda: results.Images.of(dataset, scores.identities(source))), []
    for name in names or _USUAL_ANCHORS.get(dataset, []):
        if results.is_file_name(name):
            (file := results.read(name)).check_images(images())
            anchors.append(file.curve)
        else:
            anchors.append(results.published(dataset, name))
    return anchors


def _print_points(arguments: argparse.Namespace, points: list[dict[str, Any]]) -> None:
    columns = {"bpp": ("estimated bpp" if arguments.estimate else "bpp", ".4f"), **_COLUMNS}
    for point in points if arguments.per_image else ():
        common.print_table(point["images"], {"image": (point["label"], ""), **columns})
        progress.say("")
    common.print_table(points, {"label": ("model", ""), **columns})
    compiling = sum(row.get("compilation_time", 0) for point in points for row in point["images"])
    if compiling:
        progress.say(f"Compiling and loading programs took {compiling:.1f} s more.")


def _compare(ours: "Curve", anchors: list["Curve"], metric: str, estimated: bool) -> list[dict[str, Any]]:
    from mlic_jax.evaluation import curves

    found = []
    for anchor in (anchor for anchor in anchors if anchor.has(metric) and ours.has(metric)):
        try:
            found.append(curves.bd_rate(ours, anchor, metric))
            progress.say(f"Estimated {found[-1]}" if estimated else str(found[-1]))
        except MlicError as error:
            progress.say(f"No BD-rate against {anchor.name}{'' if metric == 'PSNR' else ' on MS-SSIM'}: {error}")
    return [result.for_json() for result in found]


def evaluate(arguments: argparse.Namespace) -> None:
    """Score models on a set of images."""
    common.check_host_options(arguments)
    common.check_outputs(arguments.force, arguments.out, arguments.plot)
    common.join_hosts(arguments)
    import jax

    from mlic_jax.data.benchmark_sets import open_dataset
    from mlic_jax.evaluation import classical, results, sharing

    alone = not jax.distributed.is_initialized() or jax.process_count() == 1
    dataset, source = open_dataset(arguments.dataset, arguments.data_dir, may_prepare=alone)
    anchors = _anchors(arguments.anchor, dataset, source)
    for codec in arguments.measure:
        classical.check(codec)
    rates, leads = (
        "estimated from likelihoods" if arguments.estimate else "from real files",
        alone or jax.process_index() == 0,
    )
    if leads:
        progress.say(f"{dataset}: {len(source)} images, rates {rates}")
    points = _points(arguments, source)
    if leads:
        _print_points(arguments, points)
    high = max(arguments.quality or [0]) > TRAINED_QUALITIES[1]
    anchors += [
        classical.measure(codec, functools.partial(sharing.over_images, source), high) for codec in arguments.measure
    ]
    if not leads:
        return

    name = arguments.name or ", ".join(Path(model).name for model in arguments.model or ["mlic-jax embedded"])
    ours = results.curve_of(f"{name} (estimated)" if arguments.estimate else name, points)
    report = {
        "name": ours.name,
        "dataset": dataset,
        "rates": rates,
        "effort": arguments.effort,
        "results": {key: [point[key] for point in points] for key in points[0] if key not in ("label", "images")},
        "bd_rates": _compare(ours, anchors, "PSNR", arguments.estimate),
        "bd_rates_ms_ssim": _compare(ours, anchors, "MS-SSIM", arguments.estimate),
        "anchors": [anchor._asdict() for anchor in anchors],
        "per_image": [point["images"] for point in points],
    }
    if arguments.out:
        write_atomically(arguments.out, json.dumps(report, indent=1).encode())
    if arguments.plot:
        from mlic_jax.evaluation.plots import plot_curves

        plot_curves(arguments.plot, {dataset: ([ours], anchors)})
