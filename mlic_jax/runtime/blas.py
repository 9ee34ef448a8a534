"""How many threads NumPy's matrix products get."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl

from mlic_jax.runtime import forks, threads


@functools.cache
def _libraries() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _thread_counts() -> list[int]:
    return [library.num_threads for library in _libraries()]


def _set_thread_counts(counts: list[int]) -> None:
    for library, count in zip(_libraries(), itertools.cycle(counts)):
        # From 3.8 on, threadpoolctl heeds only the first thread that set a limit, until that is forgotten.
        forget = getattr(library, "clear_controlling_thread", lambda force: None)
        forget(force=True)
        library.set_num_threads(count)
        forget(force=True)


_ONE_THREAD = forks.Override(_thread_counts, _set_thread_counts, [1])


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    """Wraps networks that run in NumPy. As in XLA, an overflow raises no warning.

    BLAS rounds differently with each number of threads, so it gets one, and the layers share out their own work.
    """
    threads.raise_if_abandoned()
    with _ONE_THREAD.applied(), np.errstate(all="ignore"):
        yield
