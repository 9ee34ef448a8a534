"""Settings that only a process of our own may change."""

import atexit
import ctypes
import gc
import platform
import sys

from mlic_jax.runtime import backend

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


def tune_process() -> None:
    """Tunes malloc and the collector: a codec makes many large temporary arrays, and JAX many lasting objects."""
    backend.owns_process = True
    gc.set_threshold(100_000)
    sys.setswitchinterval(0.0002)  # or a thread in a kernel would wait 5 ms after each call for one in Python
    atexit.register(gc.freeze)  # so that they are not searched for cycles on the way out
    if platform.libc_ver()[0] == "glibc":  # keep freed memory for reuse, in place of faulting it in afresh
        for option, size in ((_M_MMAP_THRESHOLD, 32 << 20), (_M_TRIM_THRESHOLD, 128 << 20)):
            ctypes.CDLL(None).mallopt(option, size)
