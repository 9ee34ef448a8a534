"""`mlic train`, and its dry run."""

import argparse
import contextlib
import json
import signal
from typing import Any

from mlic_jax import progress
from mlic_jax.cli import common
from mlic_jax.errors import MlicError

_COLUMNS = {
    "name": ("", ""),
    "gb": ("GB a device", ".3g"),
    "accumulate": ("accumulate", ""),
    "fits": ("fits", ""),
    "compile_seconds": ("compiling, s", ".0f"),
}


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "train",
        train,
        "mlic train --config mlicpp_mse_5 --data photos/ --workdir runs/q5",
        "mlic train --config tiny --data photos/ --workdir runs/t --set init=embedded --set steps=2000",
        "mlic train --config mlicpp_mse_5 --dry-run --on h100:8 --data photos/",
    )
    parser.add_argument("--config", required=True, metavar="NAME|FILE.toml", help="a recipe's name, or your file")
    parser.add_argument("--data", metavar="DIR|tfds:NAME", help="DIR may be a gs:// path")
    parser.add_argument("--workdir", metavar="DIR", help="a folder or gs:// path; a run there resumes")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a config key")
    parser.add_argument("--data-dir", metavar="DIR", help="where TensorFlow Datasets keeps its data")
    dry = parser.add_argument_group("a dry run (it needs neither --data nor --workdir, and writes no training folder)")
    dry.add_argument("--dry-run", action="store_true", help="compile the run and print its memory, but take no step")
    dry.add_argument("--on", metavar="HARDWARE", help="for devices that are not here: h100[:N], a100-40[:N] or v5e:4x8")
    dry.add_argument("--json", action="store_true", help="print the report for a program")
    common.add_host_options(parser)
    common.add_plugin_option(parser)


def train(arguments: argparse.Namespace) -> int:
    """Train a model, or resume a run."""
    _check_usage(arguments)
    # Until the first step there is nothing to save, and a handler in Python would wait for the compiler.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    from mlic_jax.training import hardware
    from mlic_jax.training.recipes import read_config

    absent = hardware.absent(arguments.on) if arguments.on else None
    config = read_config(arguments.config, arguments.set)
    if arguments.data_dir and not any(name.startswith("tfds:") for name in (arguments.data or "", config.validation)):
        raise common.UsageError("--data-dir goes with a tfds: name, and --data is not one")
    if arguments.dry_run:
        return _dry_run(arguments, config, absent)
    common.join_hosts(arguments)
    from mlic_jax.training import api, loop, process

    if loop.train(config, arguments.data, arguments.workdir, arguments.data_dir):
        return 0
    process.announce("mlic: stopped and saved; the same command resumes")
    return api.STOPPED


def _check_usage(arguments: argparse.Namespace) -> None:
    common.check_host_options(arguments)
    if arguments.on and (arguments.distributed or arguments.coordinator):
        raise common.UsageError("--on compiles for all of its devices on this host, so it joins no other hosts")
    if arguments.dry_run:
        return
    if arguments.on or arguments.json:
        raise common.UsageError("--on and --json go with --dry-run")
    if missing := [f"--{name}" for name in ("data", "workdir") if getattr(arguments, name) is None]:
        raise common.UsageError(f"the following arguments are required: {', '.join(missing)}")


def _dry_run(arguments: argparse.Namespace, config: Any, absent: Any) -> int:
    import jax

    with common.stdout_to_stderr() if arguments.json else contextlib.nullcontext():
        common.join_hosts(arguments)
        from mlic_jax.training.dry_run import dry_run

        report = dry_run(config, absent, arguments.data, arguments.data_dir)
    if jax.process_index() == 0 and arguments.json:
        print(json.dumps(report, indent=1))
    elif jax.process_index() == 0:
        _print(report)
    if report["refusal"]:
        raise MlicError(report["refusal"])
    return 0


def _print(report: dict[str, Any]) -> None:
    room = f"room for {report['usable_gb']:.3g} GB on each" if report["usable_gb"] else "no known limit on memory"
    progress.say(f"on {report['devices']} × {report['device']}, with {room}")
    rows = [{"name": f"crop {row['crop']}"} | row for row in report["crops"]]
    rows.append({"name": "validation"} | report["validation"])
    common.print_table([row | {"fits": "yes" if row["fits"] else "no"} for row in rows], _COLUMNS)
    for line in report["splits"]:
        progress.say(line)
    if report["pictures"]:
        rates = " and ".join(f"{row['pictures_per_second']:,.0f} at crop {row['crop']}" for row in report["crops"])
        progress.say(f"of {report['pictures']:,} pictures, this host supplies each second {rates}")
