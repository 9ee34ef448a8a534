"""`mlic train`, `import-torch` and `export`."""

import argparse
import dataclasses
import signal
from typing import Any

from mlic_jax import progress
from mlic_jax.cli import common
from mlic_jax.storage.files import write_atomically


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "train",
        train,
        "mlic train --config mlicpp_mse_5 --data photos/ --workdir runs/q5",
        "mlic train --config tiny --data photos/ --workdir runs/t --set init=embedded --set steps=2000",
    )
    parser.add_argument("--config", required=True, metavar="NAME|FILE.toml", help="a recipe's name, or your file")
    parser.add_argument("--data", required=True, metavar="DIR|tfds:NAME", help="DIR may be a gs:// path")
    parser.add_argument("--workdir", required=True, metavar="DIR", help="a folder or gs:// path; a run there resumes")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a config key")
    parser.add_argument("--data-dir", metavar="DIR", help="where TensorFlow Datasets keeps its data")
    common.add_host_options(parser)
    common.add_plugin_option(parser)

    importing = common.add_command(
        commands,
        "import-torch",
        import_torch,
        "mlic import-torch mlicpp_mse_q3.pth.tar -o q3.safetensors --lambda 0.0067",
    )
    importing.add_argument("model", metavar="CHECKPOINT")
    importing.add_argument(
        "--lambda",
        dest="lmbda",
        type=common.positive,
        metavar="λ",
        help="what it was trained for, which --effort needs to know (default: 0.025)",
    )
    importing.add_argument("--metric", choices=("mse", "ms-ssim"), help="likewise (default: mse)")
    exporting = common.add_command(
        commands,
        "export",
        export,
        "mlic export runs/t -o mine.safetensors --half",
        "mlic export runs/q5 -o q5.pth.tar            for the authors' PyTorch code",
    )
    exporting.add_argument("model", metavar="M")
    exporting.add_argument("--half", action="store_true", help="store float16, which makes it a different model")
    common.add_plugin_option(importing, exporting)
    for parser in (importing, exporting):
        parser.add_argument(
            "-o",
            "--output",
            type=common.local_path,
            required=True,
            metavar="FILE",
            help="ends in .safetensors, .pth or .pth.tar",
        )
        parser.add_argument("-f", "--force", action="store_true", help="overwrite an existing file")


def train(arguments: argparse.Namespace) -> int:
    """Train a model, or resume a run."""
    common.check_host_options(arguments)
    # Until the first step there is nothing to save, and a handler in Python would wait for the compiler.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    from mlic_jax.training.config import read_config

    config = read_config(arguments.config, arguments.set)
    if arguments.data_dir and not any(name.startswith("tfds:") for name in (arguments.data, config.validation)):
        raise common.UsageError("--data-dir goes with a tfds: name, and --data is a folder")
    common.join_hosts(arguments)
    from mlic_jax.training import api, loop, reports

    if loop.train(config, arguments.data, arguments.workdir, arguments.data_dir):
        return 0
    reports.say("mlic: stopped and saved; the same command resumes")
    return api.STOPPED


def import_torch(arguments: argparse.Namespace) -> None:
    """Convert a PyTorch checkpoint of MLIC++ or of a baseline to a .safetensors file."""
    if arguments.metric == "ms-ssim" and not arguments.lmbda:
        raise common.UsageError("--metric ms-ssim needs --lambda")
    changes = {"lambdas": arguments.lmbda and (arguments.lmbda,), "metric": arguments.metric}
    _convert(arguments, "float32", {key: value for key, value in changes.items() if value})


def export(arguments: argparse.Namespace) -> None:
    """Write a training folder or a checkpoint as one file, for this package or for PyTorch."""
    _convert(arguments, "float16" if arguments.half else "float32", {})


def _convert(arguments: argparse.Namespace, dtype: str, changes: dict[str, Any]) -> None:
    common.check_outputs(arguments.force, arguments.output)
    from mlic_jax.weights import store, tensors, torch_export

    to_torch = store.format_of(arguments.output.name) == "torch"
    model = store.read_model(arguments.model)  # in NumPy, so that no accelerator is started
    model = model._replace(config=dataclasses.replace(model.config, **changes))
    write_atomically(
        arguments.output, (torch_export if to_torch else store).to_bytes(model, dtype), replace=arguments.force
    )
    count = sum(value.size for value in tensors.flatten(model.params).values())
    progress.say(f"{arguments.output}: {count:,} parameters, {model.config.describe()}")
