"""The `mlic` command. Each subcommand imports what it needs when it runs, so that `--help` answers at once."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence

from mlic_jax import __version__, progress
from mlic_jax.cli import analyse, coding, evaluate, models, table
from mlic_jax.cli.common import USER_ERRORS, UsageError, describe, import_plugins

_EXAMPLES = """examples:
  mlic compress photo.jpg                  writes photo.mlic
  mlic decompress photo.mlic               writes photo.png
  mlic compress photos/ -o small/ -q 2
  mlic eval --dataset kodak

`mlic COMMAND --help` has more. Exit status: 0, 1 for bad input, 2 for bad usage."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "mlic",
        description="MLIC++, a learned image codec.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mlic-jax {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    for module in (coding, models, evaluate, table, analyse):
        module.add_commands(commands)
    arguments = parser.parse_args(argv)

    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA's own log
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # so that partial files go
    try:
        with progress.on_terminal():
            import_plugins(getattr(arguments, "plugin", None) or [])
            return int(arguments.run(arguments) or 0)
    except UsageError as error:
        commands.choices[arguments.command].error(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except USER_ERRORS as error:
        progress.say(f"mlic: {describe(error)}", error=True)
        return 1
    except KeyboardInterrupt:
        progress.say("mlic: interrupted", error=True)
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, before)
