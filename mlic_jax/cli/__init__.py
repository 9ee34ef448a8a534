"""The `mlic` command. Each subcommand imports what it needs when it runs, so that `--help` answers at once."""

import argparse
import contextlib
import os
import re
import signal
import sys
from collections.abc import Sequence

from mlic_jax import __version__, progress
from mlic_jax.cli import analyse, check, coding, evaluate, limits, models, sweep, table, tuning
from mlic_jax.cli.common import USER_ERRORS, UsageError, describe, import_plugins, leave_if_a_host_is_lost

_EXAMPLES = """examples:
  mlic compress photo.jpg                  writes photo.mlic
  mlic decompress photo.mlic               writes photo.png
  mlic compress photos/ -o small/ -q 2
  mlic eval --dataset kodak
  mlic check                               proves this machine's GPU or TPU

`mlic COMMAND --help` has more. Exit status: 0, 1 for bad input, 2 for bad usage."""


def _open_closed_streams() -> None:
    """A job may be started with one of them closed."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def _refuse_empty(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    """As a path, an empty word would mean the current folder."""
    for before, word in zip(["mlic", *words], words, strict=False):
        if not word or re.fullmatch(r"--?[\w-]+=", word):
            parser.error(f"the argument after {word or before!r} is empty; is a shell variable not set?")


def _drop_output() -> None:
    """Or Python would try to write it again on the way out, and complain."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "mlic",
        description="MLIC++, a learned image codec.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mlic-jax {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    for module in (coding, models, evaluate, sweep, table, analyse, check):
        module.add_commands(commands)
    _refuse_empty(parser, sys.argv[1:] if argv is None else argv)
    arguments = parser.parse_args(argv)

    if argv is None:  # the process is this command's own
        _open_closed_streams()
        tuning.tune_process()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA's own log
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # so that partial files go
    try:
        with progress.on_terminal(), limits.applied(arguments):
            import_plugins(getattr(arguments, "plugin", None) or [])
            status = int(arguments.run(arguments) or 0)
        sys.stdout.flush()
        return status
    except UsageError as error:
        commands.choices[arguments.command].error(str(error))
    except BrokenPipeError:
        _drop_output()
        return 1
    except USER_ERRORS as error:
        progress.say(f"mlic: {describe(error)}", error=True)
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return 1
    except (RuntimeError, ValueError) as error:  # as JAX reports a failed collective
        leave_if_a_host_is_lost(arguments, error)
        raise
    except KeyboardInterrupt:
        progress.say("mlic: interrupted", error=True)
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, before)
