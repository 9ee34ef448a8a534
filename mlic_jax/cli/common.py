"""What the subcommands share."""

import argparse
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mlic_jax import progress
from mlic_jax.errors import MlicError
from mlic_jax.model.config import HIGHEST_QUALITY, LOWEST_QUALITY

USER_ERRORS = (MlicError, OSError, MemoryError)
MODEL_HELP = "a .safetensors file, a training folder or the authors' .pth.tar (default: the embedded model)"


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


def quality(text: str) -> float:
    if not LOWEST_QUALITY <= float(text) <= HIGHEST_QUALITY:
        raise argparse.ArgumentTypeError(f"{text} is not from {LOWEST_QUALITY} to {HIGHEST_QUALITY}")
    return float(text)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def describe(error: BaseException, about: object = "") -> str:
    """One line: the file, then the cause."""
    if isinstance(error, OSError) and error.strerror:
        about, cause = error.filename or about, error.strerror.lower()
    else:
        cause = "out of memory" if isinstance(error, MemoryError) else str(error)
    return f"{about}: {cause}" if about else cause


def check_free(path: Path, force: bool) -> None:
    if path.is_file() and not force:
        raise MlicError(f"{path} already exists; add -f to overwrite it")


def plot_path(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise argparse.ArgumentTypeError(f"{text} does not end in .png, .svg or .pdf")
    return Path(text)


def check_outputs(force: bool, *paths: Path | None) -> None:
    """Before long work, so that its results are not lost to a bad name."""
    for path in filter(None, paths):
        check_free(path, force)
        nearest = next(folder for folder in path.resolve().parents if folder.exists())
        if path.is_dir() or not nearest.is_dir() or not (path.exists() or os.access(nearest, os.W_OK)):
            raise MlicError(f"{path} cannot be written")


def print_table(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]) -> None:
    """`columns` maps a key to its heading and format. The first is text, and is aligned to the left."""
    lines = [[heading for heading, _ in columns.values()]]
    lines += [["-" if row.get(k) is None else format(row[k], spec) for k, (_, spec) in columns.items()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        progress.say("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
