"""`mlic eval`, whose flags and printing `mlic sweep` shares."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlic_jax import progress
from mlic_jax.cli import common, limits

if TYPE_CHECKING:
    from mlic_jax.evaluation.bench import Bench
    from mlic_jax.evaluation.report import Report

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
        "mlic eval --dataset kodak --texture --metric lpips --measure avif-default --measure jxl",
        "mlic eval --dataset my_photos/ --measure vtm --vtm VVCSoftware_VTM/",
    )
    add_scoring_options(parser)
    parser.add_argument(
        "--model", action="extend", nargs="+", metavar="M", help=common.MODEL_HELP + "; several make a curve"
    )
    parser.add_argument(
        "-q", "--quality", type=common.quality, nargs="+", help="for variable-rate models (default: 1 to 6)"
    )
    parser.add_argument("--coder", choices=("lax", "tfc"), help="the range coder (default: lax, the built-in one)")
    parser.add_argument("--effort", type=int, choices=range(5), default=0, help="as in `mlic compress`")
    common.add_tune_option(parser)
    parser.add_argument("--texture", action="store_true", help="as in `mlic compress`")
    parser.add_argument(
        "--on-device",
        action="store_true",
        help="run a registered model's whole codec compiled; its files would open only on this kind of device",
    )
    parser.add_argument("--estimate", action="store_true", help="rates from likelihoods; no files")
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
        help="a score beside PSNR and MS-SSIM: lpips, dists, wasserstein, ssimulacra2, or a --plugin's",
    )
    parser.add_argument(
        "--anchor",
        action="append",
        default=[],
        metavar="NAME|results.json",
        help="a published curve or another run to compare with",
    )
    parser.add_argument(
        "--measure",
        action="append",
        default=[],
        choices=("jpeg", "webp", "avif", "avif-default", "jxl", "vtm"),
        help="a codec to compare with; avif is tuned for PSNR",
    )
    parser.add_argument(
        "--vtm",
        type=common.local_path,
        metavar="FOLDER",
        help="for --measure vtm: where you built it, with bin/ and cfg/",
    )
    parser.add_argument("--name", help="what to call these results in tables and plots (default: the models' names)")


def open_bench(arguments: argparse.Namespace, *other_sets: str) -> "Bench":
    """Opens the bench that `add_scoring_options`' flags describe.

    `--data-dir` may be meant for one of `other_sets`.
    """
    from mlic_jax.data.benchmark_sets import is_named
    from mlic_jax.evaluation.bench import Bench

    if arguments.data_dir and not is_named(arguments.dataset) and not any(s.startswith("tfds:") for s in other_sets):
        raise common.UsageError("--data-dir is for kodak, tecnick, clic and tfds:NAME; give a folder by its whole path")
    if ("vtm" in arguments.measure) != bool(arguments.vtm):
        raise common.UsageError("--measure vtm and --vtm FOLDER go together")
    return Bench(
        arguments.dataset, arguments.data_dir, arguments.metric, arguments.anchor, arguments.measure, arguments.vtm
    )


def evaluate(arguments: argparse.Namespace) -> None:
    """Score models on a set of images."""
    for_files = {
        "--coder": arguments.coder,
        "--effort": arguments.effort,
        "--tune": arguments.tune != "psnr",
        "--texture": arguments.texture,
        "--on-device": arguments.on_device,
    }
    for flag, given in for_files.items():
        if given and arguments.estimate:
            raise common.UsageError(f"{flag} works on real files, so it cannot go with --estimate")
    common.check_host_options(arguments)
    common.spare_inputs([*(arguments.model or ()), *arguments.anchor], arguments.out, arguments.plot)
    common.check_outputs(arguments.force, arguments.out, arguments.plot)
    common.join_hosts(arguments)
    from mlic_jax.coding.options import Options
    from mlic_jax.evaluation import models, sharing
    from mlic_jax.evaluation.gallery import Gallery

    sharing.wait_for_all()
    bench = open_bench(arguments)
    drawn = arguments.plot if arguments.plot and arguments.plot.suffix.lower() == ".png" else None
    bench.check_outside(*filter(None, (arguments.save_images, drawn)))
    gallery = Gallery(arguments.save_images, bench.source, arguments.force) if arguments.save_images else None
    settings = models.Settings(
        "estimate" if arguments.estimate else "on-device" if arguments.on_device else "portable",
        arguments.quality or (),
        Options(effort=arguments.effort, tune=arguments.tune, texture=arguments.texture),
        arguments.coder or "lax",
    )
    report = models.evaluate(bench, arguments.model or (), settings, arguments.name, gallery)
    if sharing.leads():
        deliver(report, arguments.out, arguments.plot, arguments.force, arguments.per_image)


def deliver(report: "Report", out: Path | None, plot: Path | None, replace: bool, per_image: bool = False) -> None:
    """Writes the files and prints the scores. A closed pipe or a full disk costs at most one of the two."""
    try:
        _print_points(report, per_image)
        _print_gaps(report)
        _print_comparisons(report)
    finally:
        report.write(out, plot, replace)


def _print_points(report: "Report", per_image: bool) -> None:
    method = report.method
    estimated = method["mode"] == "estimate"
    progress.say(
        f"{report.curve.name} on {report.dataset}: {len(report.points[0].scored.rows)} images, rates {method['rates']}"
    )
    columns = {"bpp": ("estimated bpp" if estimated else "bpp", ".4f"), **_COLUMNS}
    columns |= {metric: (metric, "#.5g") for metric in report.metrics} | ({} if estimated else _TIMES)
    for point in report.points if per_image else ():
        of_each = {key: column for key, column in columns.items() if key not in point.scored.of_set}
        common.print_table(point.scored.rows, {"image": (point.label, ""), **of_each})
        progress.say("")
    rows = [{"label": point.label} | point.means() for point in report.points]
    common.print_table(rows, {"label": ("model", ""), **columns})
    if not estimated:
        threads = "1 thread" if method["threads"] == 1 else f"{method['threads']} threads"
        progress.say(f"Times are warm, for one picture at a time, with {threads} on {method['device']}.")
    for curve in report.measured:
        progress.say(f"{curve.name}: {curve.source}")


def _print_gaps(report: "Report") -> None:
    """Says why a mean is missing: one picture without a score leaves the set without one."""
    from mlic_jax.ssim import MS_SSIM_MIN_SIDE

    gaps = {"ms-ssim-rgb": f"No MS-SSIM for the set, since it needs sides of {MS_SSIM_MIN_SIDE} pixels. Too small"}
    gaps |= {
        metric: f"No {metric} for the set, since it needs a score for each picture. None for"
        for metric in report.metrics
    }
    rows = [row for point in report.points for row in point.scored.rows]
    for key, words in gaps.items():
        names = [*dict.fromkeys(row["image"] for row in rows if key in row and row[key] is None)]
        if names:
            progress.say(f"{words}: {', '.join(names[:3])}{f' and {len(names) - 3} more' if names[3:] else ''}")


def _print_comparisons(report: "Report") -> None:
    from mlic_jax.evaluation.curves import ABOUT_INTERVALS

    for metric, anchor, result, reason in report.comparisons:
        if result is None:
            progress.say(f"No BD-rate against {anchor}{'' if metric == 'PSNR' else f' on {metric}'}: {reason}")
            continue
        progress.say(f"Estimated {result}" if report.method["mode"] == "estimate" else str(result))
        for note in result.notes:
            progress.say(f"  note: {note}")
    for metric in report.curve.others:
        if all(each.metric != metric for each in report.comparisons):
            progress.say(f"No BD-rate on {metric}: no anchor has it; add --measure, or a results file")
    if any(each.result and each.result.interval for each in report.comparisons):
        progress.say(ABOUT_INTERVALS)
