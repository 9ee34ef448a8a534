"""`mlic sweep`: a training run for each λ, and then `mlic eval` of them all.

lambda_0.013/    a training folder
scored/          each point's scores, so that none is taken twice
results.json
curve.png
"""

import argparse
import hashlib
import signal
from pathlib import Path
from typing import Any

from mlic_jax.cli import common, evaluate
from mlic_jax.errors import MlicError
from mlic_jax.storage.files import as_path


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
    # The rest of eval's options.
    parser.set_defaults(
        quality=None, coder="lax", effort=0, tune="psnr", estimate=False, per_image=False, save_images=None, force=True
    )


def sweep(arguments: argparse.Namespace) -> int:
    """Train a config at several λ, and score the runs as one curve."""
    common.check_host_options(arguments)
    if any(each.partition("=")[0].strip() == "model.lambdas" for each in arguments.set):
        raise common.UsageError("a sweep takes its λ from --lambdas, not from --set model.lambdas")
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # as in `mlic train`
    from mlic_jax.training.config import read_config

    workdir = as_path(arguments.workdir)
    runs = {
        str(workdir / f"lambda_{value}"): read_config(arguments.config, arguments.set, {"model.lambdas": [value]})
        for value in sorted(arguments.lambdas)
    }
    memory, arguments.out, arguments.plot = workdir / "scored", workdir / "results.json", workdir / "curve.png"
    for path in (arguments.out, arguments.plot):
        if path.exists() and not memory.exists():
            raise MlicError(f"{path} is not from a sweep, and this one would replace it; use another --workdir")
    common.join_hosts(arguments)
    from mlic_jax.training import api, loop, reports
    from mlic_jax.weights.store import FOLDER_MODEL

    job = evaluate.prepare(arguments, memory=memory)
    for number, (folder, config) in enumerate(runs.items(), 1):
        reports.say(f"run {number} of {len(runs)}: λ = {config.model.lambdas[0]}")
        if not loop.train(config, arguments.data, folder, arguments.data_dir):
            reports.say("mlic: stopped and saved; the same command resumes")
            return api.STOPPED

    arguments.model, arguments.name = list(runs), arguments.name or Path(arguments.config).stem
    stamps = {folder: hashlib.sha256((as_path(folder) / FOLDER_MODEL).read_bytes()).hexdigest() for folder in runs}
    evaluate.score_and_report(arguments, job, stamps)
    reports.say(f"wrote {arguments.out} and {arguments.plot}")
    return 0
