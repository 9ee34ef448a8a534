"""What the subcommands share."""

import argparse
import contextlib
import importlib
import math
import os
import re
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mlic_jax import progress
from mlic_jax.errors import BucketError, MlicError, first_line
from mlic_jax.evaluation import tables
from mlic_jax.model.config import HIGHEST_QUALITY, LOWEST_QUALITY
from mlic_jax.storage.files import check_writable

USER_ERRORS = (MlicError, BucketError, OSError, MemoryError)
MODEL_HELP = (
    "a .safetensors file, a training folder, a .pth.tar, hf://OWNER/REPO/FILE, compressai:NAME:Q or embedded-1 "
    "(default: embedded-2)"
)
DEVICE_ADVICE = 'install ".[cuda]" or ".[tpu]", end other jobs on them, or set JAX_PLATFORMS=cpu'


class UsageError(Exception):
    """Arguments that cannot go together. The exit status is 2."""


def add_command(commands: Any, name: str, run: Callable[[argparse.Namespace], Any], *examples: str) -> Any:
    parser = commands.add_parser(
        name,
        help=run.__doc__,
        description=run.__doc__,
        epilog="\n  ".join(["examples:", *examples]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    return parser


def add_tune_option(parser: argparse.ArgumentParser) -> None:
    what = "perceptual spends the bits where the eye sees errors (default: psnr)"
    parser.add_argument("--tune", choices=("psnr", "perceptual"), default="psnr", help=what)


def add_plugin_option(*parsers: argparse.ArgumentParser) -> None:
    for parser in parsers:
        parser.add_argument(
            "--plugin",
            action="append",
            metavar="MODULE",
            help="a module's name or a .py file to import first, which registers networks, a loss or a metric",
        )


def add_host_options(parser: argparse.ArgumentParser) -> None:
    hosts = parser.add_argument_group("several hosts (run the same command on each)")
    hosts.add_argument("--distributed", action="store_true", help="find the others on a TPU pod, Slurm or Open MPI")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="elsewhere: the address of process 0")
    hosts.add_argument("--processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I")
    hosts.add_argument(
        "--local-devices",
        type=_device_numbers,
        metavar="I,J",
        help="this process's GPUs (default: all, or one each where Slurm or Open MPI puts several tasks on a node)",
    )


def _device_numbers(text: str) -> list[int]:
    if not re.fullmatch(r"[0-9]+(,[0-9]+)*", text):
        raise argparse.ArgumentTypeError(f"{text} is not a list of device numbers, such as 0,1")
    return sorted(set(map(int, text.split(","))))


def check_host_options(arguments: argparse.Namespace) -> None:
    if (arguments.coordinator, arguments.processes, arguments.process_id).count(None) not in (0, 3):
        raise UsageError("--coordinator, --processes and --process-id go together")
    if arguments.local_devices and not (arguments.distributed or arguments.coordinator):
        raise UsageError("--local-devices goes with --distributed or --coordinator; alone, set CUDA_VISIBLE_DEVICES")


def _local_devices(arguments: argparse.Namespace) -> list[int] | None:
    """Returns the devices to ask JAX for.

    By default a task of Slurm or Open MPI gets one GPU; with [], all it sees.
    """
    if arguments.local_devices or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return arguments.local_devices
    if neighbours := os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        return [] if neighbours == "1" else None
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS")
    return [] if tasks and tasks == os.environ.get("SLURM_STEP_NUM_NODES") else None


def join_hosts(arguments: argparse.Namespace) -> None:
    if not (arguments.distributed or arguments.coordinator):
        return
    import jax

    handler = signal.getsignal(signal.SIGTERM)
    try:
        place = arguments.coordinator, arguments.processes, arguments.process_id
        jax.distributed.initialize(*place, local_device_ids=_local_devices(arguments))
    except (ValueError, RuntimeError) as error:
        raise MlicError(f"the other hosts were not found ({error}); see --coordinator") from error
    signal.signal(signal.SIGTERM, handler)  # JAX takes it over, and would only make a note of it


def leave_if_a_host_is_lost(arguments: argparse.Namespace, error: Exception) -> None:
    """Exits at once if another host is lost. On its way out, JAX would wait for that host, and then abort."""
    joined = getattr(arguments, "distributed", False) or getattr(arguments, "coordinator", None)
    if joined and re.search(r"Gloo|NCCL|heartbeat|CoordinationService", str(error)):
        cause = first_line(error)
        progress.say(
            f"mlic: contact with another host was lost; run the same command again on each ({cause})", error=True
        )
        os._exit(1)


def device_trouble() -> str | None:
    """Returns why JAX cannot start, if it cannot."""
    import jax

    try:
        jax.devices()
    except RuntimeError as error:
        return f"JAX cannot start its devices ({first_line(error)})"
    except AssertionError:  # where the plug-in or its hardware is missing
        return f"JAX cannot start its devices (it finds none for JAX_PLATFORMS={os.environ.get('JAX_PLATFORMS')})"
    return None


def import_plugins(names: Sequence[str]) -> None:
    """Imports the plugins. A name is also looked for in the current folder, as `python -m` would."""
    for name in names:
        path = Path(name)
        is_file = path.suffix == ".py"
        if is_file and not path.is_file():
            raise MlicError(f"--plugin {name}: no such file")
        folder, module = (str(path.resolve().parent), path.stem) if is_file else (os.getcwd(), name)
        if not is_file and not all(part.isidentifier() for part in name.split(".")):
            raise MlicError(f"--plugin {name}: expected a module's name, or a file that ends in .py")
        sys.path.append(folder)  # last, so that no file of the user's hides a library
        try:
            loaded = importlib.import_module(module)
        except (ModuleNotFoundError, MlicError, SyntaxError) as error:
            raise MlicError(f"--plugin {name}: {error}") from error
        except Exception as error:  # it is the user's code, so say where
            frames = traceback.extract_tb(error.__traceback__)
            place = next((frame for frame in reversed(frames) if frame.name == "<module>"), frames[-1])
            cause = f"{type(error).__name__} in {place.filename}, line {place.lineno}: {first_line(error)}"
            raise MlicError(f"--plugin {name}: {cause}") from error
        if is_file and Path(loaded.__file__ or "").resolve() != path.resolve():
            raise MlicError(f"--plugin {name}: another module is already called {module!r}; rename the file")


def quality(text: str) -> float:
    if not LOWEST_QUALITY <= float(text) <= HIGHEST_QUALITY:
        raise argparse.ArgumentTypeError(f"{text} is not from {LOWEST_QUALITY} to {HIGHEST_QUALITY}")
    return float(text)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def describe(error: BaseException, about: object = "") -> str:
    """Describes an error in one line: the file, then the cause."""
    if isinstance(error, OSError) and error.strerror:
        about, cause = error.filename or about, error.strerror.lower()
    else:
        cause = "out of memory" if isinstance(error, MemoryError) else str(error)
    return f"{about}: {cause}" if about else cause


@contextlib.contextmanager
def about(name: str) -> Iterator[None]:
    """Names the stream in its errors, so that they are not taken for an input's."""
    try:
        yield
    except OSError as error:
        error.filename = name
        raise


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Sends stdout to stderr, since Gloo and NCCL print from C++, which would spoil the JSON."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def local_path(text: str) -> Path:
    if "://" in text:
        raise argparse.ArgumentTypeError(f"{text} is not a local path; write the file here, and copy it there")
    return Path(text)


def plot_path(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise argparse.ArgumentTypeError(f"{text} does not end in .png, .svg or .pdf")
    return local_path(text)


def check_outputs(force: bool, *paths: Path | None) -> None:
    """Checks the outputs before long work, so that no result is lost to a bad name.

    Write them with `replace=force`.
    """
    given = [path for path in paths if path]
    if len({os.path.realpath(path) for path in given}) < len(given):
        raise UsageError("each output needs a name of its own")
    for path in given:
        check_writable(path, replace=force)


def spare_inputs(inputs: Iterable[str | Path | None], *outputs: Path | None) -> None:
    """Refuses an output that is one of the command's inputs, which even `-f` must not replace."""
    read = {os.path.realpath(os.path.expanduser(name)) for name in inputs if name}
    for output in outputs:
        if output and os.path.realpath(output) in read:
            raise UsageError(f"{output} is an input too; give the output another name")


def print_table(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]) -> None:
    """Prints rows. `columns` maps a key to its heading and format. The first is text, and is aligned to the left."""
    lines = [[heading for heading, _ in columns.values()]]
    lines += [["-" if row.get(k) is None else format(row[k], spec) for k, (_, spec) in columns.items()] for row in rows]
    for line in tables.text(lines):
        progress.say(line)
