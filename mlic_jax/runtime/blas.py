"""How many threads NumPy's matrix products get."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import numpy as np
import threadpoolctl

from mlic_jax.model.family import Family

_controller = functools.cache(threadpoolctl.ThreadpoolController)
_lock, _limit, _users = threading.Lock(), contextlib.ExitStack(), 0


@contextlib.contextmanager
def in_numpy(family: Family) -> Iterator[None]:
    """Around networks that run in NumPy. As in XLA, an overflow raises no warning.

    A light model's products are too small to gain from threads, and on a busy machine waiting for them makes it
    ten times slower. The limit is the whole process's, so the last thread to leave lifts it.
    """
    global _users
    threads = family.needs.blas_threads
    with _lock:
        if threads and not _users:
            _limit.enter_context(_controller().limit(limits=threads, user_api="blas"))
        _users += bool(threads)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _users -= bool(threads)
            if not _users:
                _limit.close()
