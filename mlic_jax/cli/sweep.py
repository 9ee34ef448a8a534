"""`mlic sweep`: a training run for each λ, and then `mlic eval` of them all.

lambda_0.013/    a training folder
results.json
curve.png

No score is kept from one sweep to the next. The model's code, a metric's or a library may have changed in between.
Results are replaced only by those that cover them. Any others get the next number: results_2.json and curve_2.png.
"""

import argparse
import contextlib
import itertools
import json
import os
import signal
from pathlib import Path
from typing import Any

from mlic_jax.cli import common, evaluate
from mlic_jax.errors import MlicError
from mlic_jax.storage.files import as_path, is_remote


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "sweep",
        sweep,
        "mlic sweep --config mlicpp --lambdas 0.0035 0.0067 0.013 0.025 --data photos/ --workdir run --dataset kodak",
        "mlic sweep … --set init=q5.safetensors --set steps=100000          all from one checkpoint",
    )
    parser.add_argument("--config", required=True, metavar="NAME|FILE.toml", help="a recipe's name, or your file")
    parser.add_argument("--lambdas", required=True, type=common.positive, nargs="+", metavar="λ", help="one run each")
    parser.add_argument("--data", required=True, metavar="DIR|tfds:NAME", help="to train on")
    parser.add_argument(
        "--workdir", required=True, metavar="DIR", help="gets the runs, results.json and curve.png; a sweep resumes"
    )
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a config key")
    evaluate.add_scoring_options(parser)
    common.add_plugin_option(parser)
    common.add_host_options(parser)


def sweep(arguments: argparse.Namespace) -> int:
    """Train a config at several λ, and score the runs as one curve."""
    common.check_host_options(arguments)
    if any(each.partition("=")[0].strip() == "model.lambdas" for each in arguments.set):
        raise common.UsageError("a sweep takes its λ from --lambdas, not from --set model.lambdas")
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)  # as in `mlic train`
    from mlic_jax.training.recipes import read_config

    workdir = as_path(arguments.workdir)
    runs = {
        str(workdir / f"lambda_{value}"): read_config(arguments.config, arguments.set, {"model.lambdas": [value]})
        for value in sorted(arguments.lambdas)
    }
    out = workdir / "results.json"
    plot = workdir / "curve.png"
    for path in (out, plot):
        if path.exists() and not any(each.name.startswith("lambda_") for each in workdir.iterdir()):
            raise MlicError(f"{path} is not from a sweep, and this one would replace it; use another --workdir")
    common.join_hosts(arguments)
    from mlic_jax.evaluation import models, sharing
    from mlic_jax.training import api, loop, process

    sharing.wait_for_all()
    validation = (config.validation for config in runs.values())
    bench = evaluate.open_bench(arguments, arguments.data, *validation)
    if not is_remote(plot):
        bench.check_outside(plot)
    compiled: dict[Any, Any] = {}  # λ is an argument of the step, so all runs share their programs
    # Runs that have begun come first, so that other settings than theirs are refused before anything is trained.
    for number, folder in enumerate(sorted(runs, key=lambda folder: not as_path(folder).exists()), 1):
        process.announce(f"run {number} of {len(runs)}: λ = {runs[folder].model.lambdas[0]}")
        if not loop.train(runs[folder], arguments.data, folder, arguments.data_dir, bench.source, compiled):
            process.announce("mlic: stopped and saved; the same command resumes")
            return api.STOPPED

    signal.signal(signal.SIGTERM, handler)  # so that scoring ends its encoders and deletes its temporary files
    report = models.evaluate(bench, list(runs), name=arguments.name or Path(arguments.config).stem)
    if sharing.leads():
        out, plot = _free_names(workdir, report.for_json(), arguments.anchor)
        evaluate.deliver(report, out, plot, replace=True)
    process.announce(f"wrote {out} and {plot}")
    return 0


def _free_names(workdir: Any, results: dict[str, Any], inputs: list[str]) -> tuple[Any, Any]:
    """Returns the first names for results and their plot under which no others would be lost."""
    for suffix in itertools.chain([""], (f"_{number}" for number in itertools.count(2))):
        out, plot = workdir / f"results{suffix}.json", workdir / f"curve{suffix}.png"
        if not out.exists() and not plot.exists():
            break
        is_input = any(os.path.realpath(os.path.expanduser(name)) == os.path.realpath(out) for name in inputs)
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):  # it is not ours to replace
            if not is_input and _scores(json.loads(out.read_bytes())) <= _scores(results):
                break
    return out, plot


def _scores(results: dict[str, Any]) -> set[Any]:
    """Returns what a results file has measured: each run, metric and anchor, on its set of pictures."""
    pictures = tuple(sorted(row["digest"] for row in results["per_image"][0]))
    runs = [Path(name).name for name in results["results"]["model"]]
    return {(pictures, each) for each in (*runs, *results["metrics"], *(each["name"] for each in results["anchors"]))}
