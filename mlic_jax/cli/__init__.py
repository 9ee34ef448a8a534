"""The `mlic` command. Each subcommand imports what it needs when it runs, so that `--help` answers at once."""

import argparse
import contextlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence

from mlic_jax import __version__, progress
from mlic_jax.cli import analyse, check, coding, common, evaluate, limits, models, sweep, table, train, tuning
from mlic_jax.errors import first_line, is_out_of_memory

_EXAMPLES = """examples:
  mlic compress photo.jpg                  writes photo.mlic
  mlic decompress photo.mlic               writes photo.png
  mlic compress photos/ -o small/ -q 2
  mlic eval --dataset kodak
  mlic check                               proves this machine's GPU or TPU

`mlic COMMAND --help` has more. Exit status: 0, 1 for bad input, 2 for bad usage."""


def _mend_streams() -> None:
    """Makes the standard streams usable. A job may be started with one closed, or on a console that has no λ."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")


def _refuse_empty(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    """Refuses an empty argument, which as a path would mean the current folder."""
    for before, word in zip(["mlic", *words], words, strict=False):
        if not word or re.fullmatch(r"--?[\w-]+=", word):
            parser.error(f"the argument after {word or before!r} is empty; is a shell variable not set?")


def _fail(cause: str, status: int = 1) -> int:
    """Reports a failure. What a stream cannot take is dropped, or Python would try it again on exit, and complain."""
    with contextlib.suppress(OSError):
        progress.say(f"mlic: {cause}", error=True)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            with contextlib.suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return status


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Returns the parser of `mlic`, and that of each command."""
    parser = argparse.ArgumentParser(
        "mlic",
        description="MLIC++, a learned image codec.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mlic-jax {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    for module in (coding, train, models, evaluate, sweep, table, analyse, check):
        module.add_commands(commands)
    return parser, commands.choices


def main(argv: Sequence[str] | None = None) -> int:
    _mend_streams()
    parser, commands = _parsers()
    _refuse_empty(parser, sys.argv[1:] if argv is None else argv)
    arguments = parser.parse_args(argv)

    if argv is None:  # the process is this command's own
        tuning.tune_process()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA's own log
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # so that partial files go
    try:
        with progress.on_terminal(), progress.work_first(), limits.applied(arguments):
            common.import_plugins(getattr(arguments, "plugin", None) or [])
            status = int(arguments.run(arguments) or 0)
        with common.about("standard output"):
            sys.stdout.flush()
        return status
    except common.UsageError as error:
        commands[arguments.command].error(str(error))
    except common.USER_ERRORS as error:
        return _fail(common.describe(error))
    except (RuntimeError, ValueError, AssertionError) as error:  # as JAX reports a failed collective, or no device
        common.leave_if_a_host_is_lost(arguments, error)
        if is_out_of_memory(error):
            return _fail(f"a device ran out of memory ({first_line(error)})")
        if "jax" in sys.modules and (trouble := common.device_trouble()):
            return _fail(f"{trouble}; {common.DEVICE_ADVICE}")
        raise
    except KeyboardInterrupt:
        return _fail("interrupted", 128 + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, before)
