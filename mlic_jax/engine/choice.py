"""Whether work runs in NumPy, which starts at once, or compiled, which is faster once it has started."""

import contextlib
import importlib
import os
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import jax

from mlic_jax.engine import threads, workload
from mlic_jax.errors import MlicError
from mlic_jax.model.schema import require

T = TypeVar("T")
_ENOUGH_CORES = 4
_forked_from_jax = False
_background = threading.local()


def _xla_has_started() -> bool:
    """JAX has no public way to ask. Without an answer, a forked process plays safe and does not compile."""
    try:
        return importlib.import_module("jax._src.xla_bridge").backends_are_initialized()
    except (ImportError, AttributeError):
        return True


def _after_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = _xla_has_started()  # XLA's threads are gone, so whatever waited for them would hang


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def mode() -> str:
    """`MLIC_COMPILE`, except that "auto" is "always" on an accelerator, and that a forked process cannot compile."""
    chosen = os.environ.get("MLIC_COMPILE") or "auto"
    require(chosen in ("auto", "always", "never"), "MLIC_COMPILE", "auto, always or never", chosen)
    if _forked_from_jax:
        return "never"
    return "always" if chosen == "auto" and jax.default_backend() != "cpu" else chosen


def check_not_forked() -> None:
    if _forked_from_jax:
        raise MlicError(
            "this needs JAX, which does not survive a fork. "
            'Start the workers with spawn: multiprocessing.get_context("spawn")'
        )


class Choice:
    """For one kind of work at one shape, whose two forms give the same result.

    Under "auto" it starts in NumPy. Once compiling would have saved its own price, or will on the work that is
    waiting, a thread compiles while NumPy carries on. On few cores that only slows both, so there a job waits for it.
    """

    def __init__(self) -> None:
        self._forgone = 0.0  # seconds that compiled programs would have saved so far
        self._ready = False
        self._begun = threading.Lock()

    def run(
        self,
        plain: Callable[[], T],
        compiled: Callable[[], T],
        warm_up: Callable[[], object],
        price: Callable[[], float],
        speedup: float,
        expected: float = 0,
    ) -> T:
        """`warm_up` readies `compiled`, in about `price()` seconds. It is then `speedup` times as fast as `plain`.

        `expected` is the seconds that `plain` would take, if they are known.
        """
        chosen = mode()
        if chosen == "auto" and not self._ready and expected and expected * (1 - 1 / speedup) > price():
            self._ready = True
        if chosen == "always" or (chosen == "auto" and self._ready and speedup > 1):
            return compiled()
        start = time.thread_time()  # not the clock's, which also counts waiting for other threads
        result = plain()
        if chosen == "auto" and speedup > 1 and not self._begun.locked():
            self._forgone += (saving := (time.thread_time() - start) * (1 - 1 / speedup))
            earned, (done, total) = self._forgone, workload.place()
            if total > 1:  # what it has saved so far may be from earlier jobs, and the waiting items of other shapes
                earned = min(earned * (total - done) / done, max(earned, saving * (total - done)))
            if earned <= price() or not self._begun.acquire(blocking=False):
                return result
            if total > 1 and threads.count() < _ENOUGH_CORES:
                self._ready = True
            else:
                with contextlib.suppress(RuntimeError):  # no thread can start, as when Python is exiting
                    threading.Thread(target=self._prepare, args=(warm_up,), name="mlic-compile", daemon=False).start()
        return result

    def _prepare(self, warm_up: Callable[[], object]) -> None:
        with contextlib.suppress(Exception):  # NumPy carries on, so a failure costs time and nothing else
            _background.active = True
            warm_up()
            self._ready = True


def check_wanted() -> None:
    """Ends a thread that compiles ahead once the main thread has ended, so that it does not hold up the exit."""
    threads.check_wanted()
    if getattr(_background, "active", False) and not threading.main_thread().is_alive():
        raise InterruptedError
