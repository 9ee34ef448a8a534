"""How many threads NumPy's matrix products get."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl

from mlic_jax.engine import threads

_lock, _users, _before = threading.Lock(), 0, list[int]()


@functools.cache
def _libraries() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        # From 3.8 on, threadpoolctl heeds only the first thread that set a limit, until that is forgotten.
        forget = getattr(library, "clear_controlling_thread", lambda force: None)
        forget(force=True)
        library.set_num_threads(count)
        forget(force=True)


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    """Around networks that run in NumPy. As in XLA, an overflow raises no warning.

    BLAS rounds differently with each number of threads, so it gets one, and the layers share out their own work.
    The limit is the whole process's, so the last thread to leave lifts it.
    """
    global _users
    threads.check_wanted()
    with _lock:
        if not _users:
            _before[:] = [library.num_threads for library in _libraries()]
            _set([1] * len(_before))
        _users += 1
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set(_before)
