"""`mlic train`, `import-torch` and `export`."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from mlic_jax import progress
from mlic_jax.cli import common
from mlic_jax.errors import MlicError
from mlic_jax.files import write_atomically


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "train",
        train,
        "mlic train --config configs/mlicpp_mse_5.toml --data photos/ --workdir runs/q5",
        "mlic train --config configs/tiny.toml --data tfds:div2k --workdir runs/t --set init=embedded --set steps=2000",
    )
    parser.add_argument("--config", type=Path, required=True, metavar="TOML")
    parser.add_argument("--data", required=True, metavar="DIR|tfds:NAME")
    parser.add_argument("--workdir", required=True, metavar="DIR", help="a folder or gs:// path; a run there resumes")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a config key")
    parser.add_argument("--data-dir", type=Path, metavar="DIR", help="where TensorFlow Datasets keeps its data")
    hosts = parser.add_argument_group("several hosts (run the same command on each)")
    hosts.add_argument("--distributed", action="store_true", help="find the others on a TPU pod, Slurm or Open MPI")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="elsewhere: the address of process 0")
    hosts.add_argument("--processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I")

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
    exporting = common.add_command(commands, "export", export, "mlic export runs/t -o mine.safetensors --half")
    exporting.add_argument("model", metavar="M")
    exporting.add_argument("--half", action="store_true", help="store float16, which makes it a different model")
    for parser in (importing, exporting):
        parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.safetensors")
        parser.add_argument("-f", "--force", action="store_true", help="overwrite an existing file")


def train(arguments: argparse.Namespace) -> int:
    """Train a model, or resume a run."""
    cluster = arguments.coordinator, arguments.processes, arguments.process_id
    if cluster.count(None) not in (0, 3):
        raise common.UsageError("--coordinator, --processes and --process-id go together")
    from mlic_jax.training.config import read_config

    config = read_config(arguments.config, arguments.set)
    import jax

    if arguments.distributed or arguments.coordinator:
        try:
            jax.distributed.initialize(*cluster)
        except (ValueError, RuntimeError) as error:
            raise MlicError(f"the other hosts were not found ({error}); see --coordinator") from error
    if jax.default_backend() == "cpu" and jax.device_count() > 1:
        # In JAX 0.12, CPU collectives deadlock in a program that was loaded from the persistent cache.
        jax.config.update("jax_enable_compilation_cache", False)
    from mlic_jax.training import loop

    if loop.train(config, arguments.data, arguments.workdir, arguments.data_dir):
        return 0
    progress.say("mlic: stopped and saved; the same command resumes", error=True)
    return 143  # as if by SIGTERM, so that a scheduler does not take the run for finished


def import_torch(arguments: argparse.Namespace) -> None:
    """Convert one of the authors' checkpoints to a .safetensors file."""
    if arguments.metric == "ms-ssim" and not arguments.lmbda:
        raise common.UsageError("--metric ms-ssim needs --lambda")
    changes = {"lambdas": arguments.lmbda and (arguments.lmbda,), "metric": arguments.metric}
    _convert(arguments, "float32", {key: value for key, value in changes.items() if value})


def export(arguments: argparse.Namespace) -> None:
    """Write a training folder or a checkpoint as one .safetensors file."""
    _convert(arguments, "float16" if arguments.half else "float32", {})


def _convert(arguments: argparse.Namespace, dtype: str, changes: dict[str, Any]) -> None:
    common.check_free(arguments.output, arguments.force)
    from mlic_jax.weights import store

    model = store.read_model(arguments.model)
    model = model._replace(config=dataclasses.replace(model.config, **changes))
    write_atomically(arguments.output, store.to_bytes(model, dtype))
    count = sum(value.size for value in store.flatten(model.params).values())
    kind = "lapped transforms" if model.config.lapped else f"the {model.config.layout} layout"
    progress.say(f"{arguments.output}: {count:,} parameters, {kind}")
