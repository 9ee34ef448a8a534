"""`--threads`."""

import argparse
import contextlib
import os

from mlic_jax.runtime import environment, threads


def _count(text: str) -> int:
    if not 1 <= int(text) <= 1024:
        raise argparse.ArgumentTypeError(f"{text} is not from 1 to 1024")
    return int(text)


def add_option(*parsers: argparse.ArgumentParser) -> None:
    for parser in parsers:
        parser.add_argument(
            "--threads", type=_count, metavar="N", help="the most that work at once (default: one for each usable core)"
        )


def applied(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[None]:
    """Applies the limits. XLA and BLAS read their variables as they load, and know nothing of a container's quota."""
    changes = {}
    if hasattr(arguments, "threads") and (arguments.threads or threads.count() < (os.cpu_count() or 1)):
        changes = dict.fromkeys(("NPROC", "OPENBLAS_NUM_THREADS"), str(arguments.threads or threads.count()))
        changes = {key: value for key, value in changes.items() if key not in os.environ}
        changes |= {"MLIC_THREADS": str(arguments.threads)} if arguments.threads else {}
    if arguments.command in ("compress", "decompress"):
        # OpenBLAS quits if it is refused a thread, and only a registered model needs any. `start_blas` is for that.
        changes["OPENBLAS_NUM_THREADS"] = "1"
    return environment.variables(**changes)


def start_blas() -> None:
    """Gives NumPy's matrix products the threads that `applied` has withheld."""
    import threadpoolctl

    threadpoolctl.threadpool_limits(threads.count(), "blas")
