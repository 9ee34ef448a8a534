"""`mlic table`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mlic_jax import progress
from mlic_jax.cli import common
from mlic_jax.errors import MlicError
from mlic_jax.evaluation.tables import FORMATS

if TYPE_CHECKING:
    from mlic_jax.evaluation.curves import BdRate, Curve
    from mlic_jax.evaluation.results import Images, Results

_UNNAMED = "one unnamed set"


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "table",
        table,
        "mlic table full.json case1.json case2.json          against the first",
        "mlic table *.json --anchor VTM-18.0 --format latex --plot all.pdf",
        "mlic table compressai.json --dataset kodak --anchor VTM-18.0",
        'mlic table kodak.json clic.json --published TCM DCAE --anchor "VTM-17.0 (measured)"',
    )
    parser.add_argument("files", nargs="+", metavar="results.json", help="from `mlic eval --out`, or CompressAI's")
    parser.add_argument(
        "--anchor",
        action="append",
        default=[],
        metavar="NAME|results.json",
        help="each column takes the first that has its images and metric (default: its first file)",
    )
    parser.add_argument(
        "--published", action="extend", nargs="+", default=[], metavar="NAME", help="published curves, as further rows"
    )
    parser.add_argument("--dataset", metavar="NAME", help="the set of those files that name none, such as CompressAI's")
    parser.add_argument("--format", choices=[*FORMATS, "json"], default="text")
    parser.add_argument("--plot", type=common.plot_path, metavar="PNG")
    parser.add_argument("-f", "--force", action="store_true", help="overwrite --plot")


def _by_set(files: list["Results"]) -> dict["Images", list["Results"]]:
    """Groups the results by set. A file that does not name its images joins the others, if they are all of one set."""
    sets: dict[Images, list[Results]] = {}
    for file in files:
        if file.images.dataset:
            images = next((known for known in sets if known.same_as(file.images)), file.images)
            if namesake := next((known for known in sets if known.dataset == images.dataset and known != images), None):
                file.check_images(namesake)
            sets.setdefault(images, []).append(file)
    unnamed = [file for file in files if not file.images.dataset]
    if unnamed and len(sets) > 1:
        raise MlicError(f"{unnamed[0].path} does not say which images it is of; add --dataset kodak or the like")
    if not unnamed:
        return sets
    images = next(iter(sets), unnamed[0].images._replace(dataset=_UNNAMED))
    for file in unnamed:
        file.check_images(images)
    return {images: files}


def _anchors(
    names: list[str], sets: dict["Images", list["Results"]], dataset: str | None
) -> dict["Images", list["Curve"]]:
    from mlic_jax.evaluation import results

    anchors: dict[Images, list[Curve]] = {images: [] if names else [files[0].curve] for images, files in sets.items()}
    for name in names:
        if results.is_file_name(name):
            file = results.read(name, dataset)
            images = next((known for known in sets if known.same_as(file.images)), None)
            if images is None and len(sets) > 1:
                raise MlicError(f"{name} is not known to be of the same images as any of the files")
            file.check_images(images := images or next(iter(sets)))
            anchors[images].append(file.curve)
        elif all(images.dataset == _UNNAMED for images in sets):
            raise MlicError(
                f"the files do not say which images they are of; for {name}, add --dataset kodak or the like"
            )
        else:
            for images, curve in (_measured(name, sets) or _published(name, sets)).items():
                anchors[images].append(curve)
    return anchors


def _measured(name: str, sets: dict["Images", list["Results"]]) -> dict["Images", "Curve"]:
    """Returns the anchor of that name that was measured on each set, from the first file that holds it."""
    return {
        images: curve
        for images, files in sets.items()
        for file in reversed(files)
        for curve in file.measured
        if curve.name.casefold() == name.casefold()
    }


def _published(name: str, sets: dict["Images", list["Results"]]) -> dict["Images", "Curve"]:
    """Returns the curve of that name for each set that has one. If none has, the error lists what there is."""
    from mlic_jax.evaluation import curves, results

    having = [images for images in sets if name.casefold() in map(str.casefold, curves.published(images.dataset or ""))]
    try:
        return {images: results.published(images.dataset, name) for images in having or sets}
    except MlicError as error:
        held = dict.fromkeys(repr(curve.name) for files in sets.values() for file in files for curve in file.measured)
        raise MlicError(f"{error}. The files hold {', '.join(held)}, for --anchor" if held else str(error)) from None


class _Cell(NamedTuple):
    name: str
    dataset: str
    metric: str
    anchor: "Curve"
    result: "BdRate | None"
    notes: tuple[str, ...]  # with no result, the reason

    @property
    def heading(self) -> str:
        return f"{self.dataset} {self.metric}, against {self.anchor.name}"

    def __str__(self) -> str:
        if self.result is None:
            return "-"
        interval = " ({:+z.2f} to {:+z.2f})".format(*self.result.interval) if self.result.interval else ""
        return f"{self.result.percent:+z.2f}{interval}"

    def for_json(self) -> dict[str, Any]:
        withheld = {"percent": None, "anchor": self.anchor.name, "notes": self.notes}
        found = self.result.for_json() if self.result else withheld
        return {"name": self.name, "dataset": self.dataset, "metric": self.metric} | found


def _cells(dataset: str, compared: list["Curve"], anchors: list["Curve"]) -> list[_Cell]:
    """Returns the cells of one set, column by column."""
    from mlic_jax.evaluation import curves

    cells = []
    for metric in curves.metrics_of(compared):
        if (anchor := next((anchor for anchor in anchors if anchor.has(metric)), None)) is None:
            progress.say(f"{dataset}: no anchor has {metric}", error=True)
            continue
        for curve in compared:
            try:
                result = curves.bd_rate(curve, anchor, metric)
                cells.append(_Cell(curve.name, dataset, metric, anchor, result, result.notes))
                progress.say(f"{dataset}, {curve.name}: {result}", error=True)
            except MlicError as error:
                cells.append(_Cell(curve.name, dataset, metric, anchor, None, (f"no BD-rate: {error}",)))
    return cells


def _lines(names: list[str], cells: list[_Cell], kind: str) -> list[str]:
    from mlic_jax.evaluation import curves

    if kind == "json":
        return json.dumps({"bd_rates": [cell.for_json() for cell in cells]}, indent=1).splitlines()
    headings = list(dict.fromkeys(cell.heading for cell in cells))
    texts = {(cell.name, cell.heading): str(cell) for cell in cells}
    rows = [[name, *(texts.get((name, heading), "-") for heading in headings)] for name in dict.fromkeys(names)]
    notes = [f"For {c.name}, on {c.dataset} {c.metric}: {'; '.join(c.notes)}." for c in cells if c.notes]
    if any(cell.result and cell.result.interval for cell in cells):
        notes.append(curves.ABOUT_INTERVALS)
    return FORMATS[kind]([["BD-rate, %", *headings], *rows], notes)


def table(arguments: argparse.Namespace) -> None:
    """Set results files side by side, as BD-rates."""
    from mlic_jax.evaluation import curves, results

    common.check_outputs(arguments.force, arguments.plot)
    dataset = arguments.dataset
    dataset = dataset.lower() if dataset and curves.published(dataset.lower()) else dataset
    files = [results.read(name, dataset) for name in dict.fromkeys(arguments.files)]
    given = [results.read(name, dataset) for name in arguments.anchor if results.is_file_name(name)]
    if dataset and all(file.images.dataset != dataset for file in (*files, *given)):
        raise MlicError(f"--dataset is for files that name no set, and {files[0].path} is of {files[0].images}")
    sets = _by_set(files)
    anchors = _anchors(arguments.anchor, sets, dataset)
    named = {images: _named(files) for images, files in sets.items()}
    for name in dict.fromkeys(arguments.published):
        for images, curve in _published(name, sets).items():
            named[images].append(curve._replace(name=f"{curve.name} (published)"))
    cells = [cell for images in sets for cell in _cells(str(images.dataset), named[images], anchors[images])]
    if arguments.anchor and not arguments.plot:  # a plot draws them all
        _check_used(arguments.anchor, anchors, cells)
    for line in _lines([curve.name for each in named.values() for curve in each], cells, arguments.format):
        progress.say(line)
    if arguments.plot:
        from mlic_jax.evaluation.plots import plot_curves

        others = {i: [a for a in anchors[i] if a.source not in {c.source for c in named[i]}] for i in sets}
        plot_curves(
            arguments.plot, {str(images.dataset): (named[images], others[images]) for images in sets}, arguments.force
        )


def _check_used(names: list[str], anchors: dict["Images", list["Curve"]], cells: list[_Cell]) -> None:
    def given_as(anchor: "Curve") -> str:
        return anchor.source if anchor.source in names else anchor.name

    used = {given_as(cell.anchor) for cell in cells}
    for anchor in (anchor for each in anchors.values() for anchor in each if given_as(anchor) not in used):
        raise MlicError(
            f"no column would use the anchor {given_as(anchor)}, as each takes the first that has its images and "
            "metric. Make a table for each anchor, or add --plot to draw it"
        )


def _named(files: list["Results"]) -> list["Curve"]:
    """Curves that share a name get their files' names too."""
    names = [file.curve.name for file in files]
    return [
        curve if names.count(curve.name) == 1 else curve._replace(name=f"{curve.name} ({Path(path)})")
        for path, curve, *_ in files
    ]
