"""`mlic table`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlic_jax.cli import common
from mlic_jax.errors import MlicError
from mlic_jax.evaluation.tables import FORMATS
from mlic_jax.runtime import progress

if TYPE_CHECKING:
    from mlic_jax.evaluation.curves import Curve
    from mlic_jax.evaluation.results import Images, Results


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "table",
        table,
        "mlic table full.json case1.json case2.json          against the first",
        "mlic table *.json --anchor VTM-18.0 --format latex --plot all.pdf",
    )
    parser.add_argument("files", nargs="+", metavar="results.json", help="from `mlic eval --out`, or CompressAI's")
    parser.add_argument(
        "--anchor",
        action="append",
        metavar="NAME|results.json",
        help="each column takes the first that has its images and metric (default: its first file)",
    )
    parser.add_argument("--format", choices=FORMATS, default="text")
    parser.add_argument("--plot", type=common.plot_path, metavar="PNG")
    parser.add_argument("-f", "--force", action="store_true", help="overwrite --plot")


def _by_set(files: list["Results"]) -> dict["Images", list["Results"]]:
    """A file that does not name its images joins the others, if they are all of one set."""
    sets: dict[Images, list[Results]] = {}
    for file in files:
        if file.images.dataset:
            images = next((known for known in sets if known.same_as(file.images)), file.images)
            if namesake := next((known for known in sets if known.dataset == images.dataset and known != images), None):
                file.check_images(namesake)
            sets.setdefault(images, []).append(file)
    unnamed = [file for file in files if not file.images.dataset]
    if unnamed and len(sets) > 1:
        raise MlicError(
            f'{unnamed[0].path} does not say which images it is of; add "dataset": "kodak" or the like to it'
        )
    if not unnamed:
        return sets
    images = next(iter(sets), unnamed[0].images._replace(dataset="one unnamed set"))
    for file in unnamed:
        file.check_images(images)
    return {images: files}


def _anchors(names: list[str], sets: dict["Images", list["Results"]]) -> dict["Images", list["Curve"]]:
    from mlic_jax.evaluation import curves, results

    anchors: dict[Images, list[Curve]] = {images: [] if names else [files[0].curve] for images, files in sets.items()}
    for name in names:
        if results.is_file_name(name):
            file = results.read(name)
            images = next((known for known in sets if known.same_as(file.images)), None)
            if images is None and len(sets) > 1:
                raise MlicError(f"{name} is not known to be of the same images as any of the files")
            file.check_images(images := images or next(iter(sets)))
            anchors[images].append(file.curve)
        else:
            having = [i for i in sets if name.casefold() in map(str.casefold, curves.published(i.dataset or ""))]
            for images in having or sets:  # if none has it, the error lists what there is
                anchors[images].append(results.published(images.dataset, name))
    return anchors


def table(arguments: argparse.Namespace) -> None:
    """Set results files side by side, as BD-rates."""
    from mlic_jax.evaluation import curves, results

    common.check_outputs(arguments.force, arguments.plot)
    sets = _by_set([results.read(name) for name in dict.fromkeys(arguments.files)])
    anchors, heading = _anchors(arguments.anchor or [], sets), ["BD-rate, %"]
    named = {images: _named(files) for images, files in sets.items()}
    cells: dict[str, dict[int, str]] = {curve.name: {} for each in named.values() for curve in each}
    for images, each in named.items():
        for metric in curves.METRICS:
            if not any(curve.has(metric) for curve in each):
                continue
            if (anchor := next((anchor for anchor in anchors[images] if anchor.has(metric)), None)) is None:
                progress.say(f"{images.dataset}: no anchor has {metric}", error=True)
                continue
            for curve in each:
                try:
                    result = curves.bd_rate(curve, anchor, metric)
                    cells[curve.name][len(heading)] = f"{result.percent:+.2f}"
                    progress.say(f"{images.dataset}, {curve.name}: {result}", error=True)
                except MlicError as error:
                    progress.say(f"{images.dataset}, {curve.name}: no BD-rate: {error}", error=True)
            heading.append(f"{images.dataset} {metric}, against {anchor.name}")
    rows = [[name, *(row.get(column, "-") for column in range(1, len(heading)))] for name, row in cells.items()]
    for line in FORMATS[arguments.format]([heading, *rows]):
        progress.say(line)
    if arguments.plot:
        from mlic_jax.evaluation.plots import plot_curves

        others = {i: [a for a in anchors[i] if a.source not in {c.source for c in named[i]}] for i in sets}
        plot_curves(arguments.plot, {str(images.dataset): (named[images], others[images]) for images in sets})


def _named(files: list["Results"]) -> list["Curve"]:
    """Curves that share a name get their files' names too."""
    names = [file.curve.name for file in files]
    return [
        curve if names.count(curve.name) == 1 else curve._replace(name=f"{curve.name} ({Path(path)})")
        for path, curve, _ in files
    ]
