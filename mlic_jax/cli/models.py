"""`mlic import-torch` and `export`."""

import argparse
import dataclasses
from typing import Any

from mlic_jax import progress
from mlic_jax.cli import common
from mlic_jax.storage.files import write_atomically


def add_commands(commands: Any) -> None:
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
    progress.say(f"{arguments.output}: {count:,} parameters, {model.architecture.describe()}")
