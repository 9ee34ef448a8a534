"""`mlic eval`, whose steps `mlic sweep` shares."""

import argparse
import functools
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mlic_jax import progress
from mlic_jax.cli import common, limits
from mlic_jax.errors import MlicError
from mlic_jax.model.config import TRAINED_QUALITIES
from mlic_jax.storage.files import write_bytes

if TYPE_CHECKING:
    from mlic_jax.data.sources import Source
    from mlic_jax.evaluation.bench import Bench
    from mlic_jax.evaluation.curves import Curve
    from mlic_jax.evaluation.scores import Extras, Row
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
}
_TIMES = {"encoding_time": ("encode s", ".3f"), "decoding_time": ("decode s", ".3f")}


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "eval",
        evaluate,
        "mlic eval --dataset kodak --plot kodak.png",
        "mlic eval --dataset clic --model q1.pth.tar --model q2.pth.tar --out results.json",
        "mlic eval --dataset my_photos/ --measure webp --measure avif --per-image",
        "mlic eval --dataset kodak --metric ssimulacra2 --measure avif-default --measure jxl",
    )
    add_scoring_options(parser)
    parser.add_argument(
        "--model", action="extend", nargs="+", metavar="M", help=common.MODEL_HELP + "; several make a curve"
    )
    parser.add_argument(
        "-q", "--quality", type=common.quality, nargs="+", help="for variable-rate models (default: 1 to 6)"
    )
    parser.add_argument("--coder", choices=("lax", "tfc"), default="lax")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--effort", type=int, choices=range(5), default=0)
    how.add_argument("--estimate", action="store_true", help="rates from likelihoods; no files")
    common.add_tune_option(parser)
    parser.add_argument("--per-image", action="store_true", help="print each image's scores too")
    parser.add_argument("--out", type=common.local_path, metavar="results.json")
    parser.add_argument("--plot", type=common.plot_path, metavar="PNG")
    parser.add_argument(
        "--save-images", type=common.local_path, metavar="DIR", help="write what was scored, as DIR/q4/IMAGE.png"
    )
    parser.add_argument("-f", "--force", action="store_true", help="overwrite --out, --plot and saved images")
    common.add_plugin_option(parser)
    limits.add_option(parser)
    common.add_host_options(parser)


def add_scoring_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dataset", required=True, metavar="kodak|tecnick|clic|DIR|tfds:NAME", help="to score on")
    parser.add_argument("--data-dir", metavar="DIR", help="holds DIR/kodak/ and so on (default: a cache)")
    parser.add_argument(
        "--metric",
        action="append",
        default=[],
        metavar="NAME",
        help="a score beside PSNR and MS-SSIM: ssimulacra2, or one that a --plugin registers",
    )
    parser.add_argument(
        "--anchor",
        action="append",
        metavar="NAME|results.json",
        help="a published curve or another run to compare with",
    )
    parser.add_argument(
        "--measure",
        action="append",
        default=[],
        choices=("jpeg", "webp", "avif", "avif-default", "jxl"),
        help="a codec to compare with; avif is tuned for PSNR",
    )
    parser.add_argument("--name", help="what to call these results in tables and plots (default: the models' names)")


class Job(NamedTuple):
    """What models are scored on, and set against."""

    dataset: str
    bench: "Bench"
    anchors: list["Curve"]


def _scorer(arguments: argparse.Namespace, model: "Model") -> Callable[..., list["Row"]]:
    from mlic_jax.coding.encoder import coder_for, encode
    from mlic_jax.coding.options import Options
    from mlic_jax.evaluation import scores
    from mlic_jax.images.picture import Picture

    coder, options = coder_for(model, arguments.coder), Options(effort=arguments.effort, tune=arguments.tune)
    options.check(model.config)
    if arguments.estimate and arguments.tune != "psnr":
        raise common.UsageError("--tune works on real files, so it cannot go with --estimate")

    def score(quality: float | None, label: str, source: "Source", extras: "Extras") -> list["Row"]:
        if arguments.estimate:
            return scores.estimate(source, model, quality, label, extras)
        return scores.measure(
            source,
            lambda image: encode(coder, Picture(image), options._replace(quality=quality)),
            lambda data: coder.decode(data).pixels,
            label,
            extras,
        )

    return score


def _points(arguments: argparse.Namespace, bench: "Bench", stamps: Mapping[str, str]) -> list[dict[str, Any]]:
    """One for each model and quality, by rising rate."""
    from mlic_jax.evaluation import scores
    from mlic_jax.weights import zoo
    from mlic_jax.weights.store import EMBEDDED_MODELS, read_model

    names, points = arguments.model or [None], []
    for name in filter(None, names):
        if not (name in EMBEDDED_MODELS or "://" in name or zoo.find(name)) and not Path(name).expanduser().exists():
            raise MlicError(f"{name}: no such model")
    for name in progress.track(names, "models", "model"):
        model, name = read_model(name), name or "embedded"
        score, qualities = (
            _scorer(arguments, model),
            arguments.quality or range(TRAINED_QUALITIES[0], TRAINED_QUALITIES[1] + 1),
        )
        for quality in progress.track(
            [*map(float, qualities)] if model.config.variable_rate else [None], name, "quality"
        ):
            label = name if quality is None else f"{name} q{quality:g}"
            point = _point_name(name, quality, alone=len(names) == 1)
            rows = bench.rows(point, stamps.get(name, ""), functools.partial(score, quality, label))
            points.append({"label": label, "model": name, "quality": quality, "images": rows} | scores.average(rows))
    return sorted(points, key=lambda point: point["bpp"])


def _point_name(model: str, quality: float | None, alone: bool) -> str:
    """It can be a folder's name."""
    name = Path(model).name.strip(".").removesuffix(".safetensors").replace(":", "-") or "model"
    return name if quality is None else f"q{quality:g}" if alone else f"{name}-q{quality:g}"


def _anchors(names: list[str] | None, dataset: str, bench: "Bench") -> list["Curve"]:
    from mlic_jax.evaluation import results

    anchors = []
    for name in names or _USUAL_ANCHORS.get(dataset, []):
        if results.is_file_name(name):
            (file := results.read(name)).check_images(results.Images.of(dataset, bench.identities))
            anchors.append(file.curve)
        else:
            anchors.append(results.published(dataset, name))
    return anchors


def _print_points(arguments: argparse.Namespace, points: list[dict[str, Any]], metrics: Sequence[str]) -> None:
    columns = {"bpp": ("estimated bpp" if arguments.estimate else "bpp", ".4f"), **_COLUMNS}
    columns |= {metric: (metric, "#.5g") for metric in metrics} | _TIMES
    for point in points if arguments.per_image else ():
        common.print_table(point["images"], {"image": (point["label"], ""), **columns})
        progress.say("")
    common.print_table(points, {"label": ("model", ""), **columns})
    compiling = sum(row.get("compilation_time", 0) for point in points for row in point["images"])
    if compiling:
        progress.say(f"Compiling and loading programs took {compiling:.1f} s more.")


def _compare(ours: "Curve", anchors: list["Curve"], metrics: Sequence[str], estimated: bool) -> dict[str, Any]:
    """Prints each BD-rate, or why there is none, and returns the same for the results file."""
    from mlic_jax.evaluation import curves

    keys = {"PSNR": "bd_rates", "MS-SSIM": "bd_rates_ms_ssim"} | {metric: f"bd_rates_{metric}" for metric in metrics}
    found: dict[str, list[curves.BdRate]] = {key: [] for key in keys.values()}
    withheld = []
    for metric, key in keys.items():
        having = [anchor for anchor in anchors if anchor.has(metric) and ours.has(metric)]
        if metric in metrics and not having:
            why = "no anchor has it; add --measure, or a results file" if ours.has(metric) else "some images have none"
            progress.say(f"No BD-rate on {metric}: {why}")
        for anchor in having:
            try:
                found[key].append(result := curves.bd_rate(ours, anchor, metric))
            except MlicError as error:
                progress.say(f"No BD-rate against {anchor.name}{'' if metric == 'PSNR' else f' on {metric}'}: {error}")
                withheld.append({"anchor": anchor.name, "metric": metric, "reason": str(error)})
                continue
            progress.say(f"Estimated {result}" if estimated else str(result))
            for note in result.notes:
                progress.say(f"  note: {note}")
    if any(result.interval for results in found.values() for result in results):
        progress.say(curves.ABOUT_INTERVALS)
    return {key: [result.for_json() for result in results] for key, results in found.items()} | {"withheld": withheld}


def _check_pictures(folder: Path, dataset: str, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise MlicError(f"{folder} is not a folder")
    if Path(dataset).expanduser().is_dir() and Path(dataset).expanduser().resolve().is_relative_to(folder.resolve()):
        raise MlicError(f"{folder} holds the images that are to be scored; give --save-images a folder of its own")
    if folder.exists() and any(folder.iterdir()) and not force:
        raise MlicError(f"{folder} is not empty; add -f to write into it")
    common.check_outputs(True, folder / "any.png")


def prepare(arguments: argparse.Namespace, memory: Any = None) -> Job:
    """Refuses what it can before any long work. `memory` is as in `Bench`."""
    import jax

    from mlic_jax.data.benchmark_sets import open_dataset
    from mlic_jax.evaluation import classical, registry
    from mlic_jax.evaluation.bench import Bench
    from mlic_jax.evaluation.gallery import Gallery

    metrics = registry.checked(arguments.metric)
    for codec in arguments.measure:
        classical.check(codec)
    alone = not jax.distributed.is_initialized() or jax.process_count() == 1
    dataset, source = open_dataset(arguments.dataset, arguments.data_dir, may_prepare=alone)
    gallery = Gallery(arguments.save_images, source, arguments.force) if arguments.save_images else None
    bench = Bench(source, metrics, gallery, memory)
    return Job(dataset, bench, _anchors(arguments.anchor, dataset, bench))


def score_and_report(arguments: argparse.Namespace, job: Job, stamps: Mapping[str, str]) -> None:
    """`stamps` tell each model's weights from others, for a bench that keeps its scores."""
    from mlic_jax.evaluation import classical, results, sharing

    (dataset, bench, anchors), leads = job, sharing.leads()
    rates = "estimated from likelihoods" if arguments.estimate else "from real files"
    if leads:
        progress.say(f"{dataset}: {len(bench.source)} images, rates {rates}")
    points = _points(arguments, bench, stamps)
    if leads:
        _print_points(arguments, points, bench.metrics)
    high = max(arguments.quality or [0]) > TRAINED_QUALITIES[1]
    measured = [classical.measure(codec, bench, high) for codec in dict.fromkeys(arguments.measure)]
    if not leads:
        return
    for curve in measured:
        progress.say(f"{curve.name}: {curve.source}")

    name = arguments.name or ", ".join(Path(model).name for model in arguments.model or ["mlic-jax embedded"])
    per_image, anchors = [point["images"] for point in points], [*anchors, *measured]
    ours = results.curve_of(f"{name} (estimated)" if arguments.estimate else name, per_image, bench.metrics)
    report = {
        "name": ours.name,
        "dataset": dataset,
        "rates": rates,
        "effort": arguments.effort,
        "tune": arguments.tune,
        "metrics": bench.metrics,
        "results": {key: [point[key] for point in points] for key in points[0] if key not in ("label", "images")},
        **_compare(ours, anchors, bench.metrics, arguments.estimate),
        "anchors": [anchor.for_json() for anchor in anchors],
        "per_image": per_image,
    }
    if arguments.out:
        write_bytes(arguments.out, json.dumps(report, indent=1).encode(), replace=arguments.force)
    if arguments.plot:
        from mlic_jax.evaluation.plots import plot_curves

        plot_curves(arguments.plot, {dataset: ([ours], anchors)}, arguments.force)


def evaluate(arguments: argparse.Namespace) -> None:
    """Score models on a set of images."""
    common.check_host_options(arguments)
    common.check_outputs(arguments.force, arguments.out, arguments.plot)
    if arguments.save_images:
        _check_pictures(arguments.save_images, arguments.dataset, arguments.force)
    common.join_hosts(arguments)
    score_and_report(arguments, prepare(arguments), {})
