"""Worker threads that nothing depends on.

A task is run by whichever thread comes to it first, and its owner is always one of those. So the work gets done if the
system refuses to start a thread, and tasks may make tasks of their own without a deadlock.

Ctrl-C can interrupt the main thread between any two instructions, which can leave a `threading.Event` or a `Future`
locked. So threads meet here only at plain locks, deques and a `SimpleQueue`, which are written in C.
"""

import atexit
import contextlib
import functools
import queue
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

from mlic_jax.runtime import float_mode, forks

T = TypeVar("T")


class Task(Generic[T]):
    """A call that is made at most once."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._unclaimed = [call]
        self._results: list[T] = []
        self._errors: list[BaseException] = []
        self._unfinished = threading.Lock()
        self._unfinished.acquire()

    @property
    def done(self) -> bool:
        return not self._unfinished.locked()

    def run(self, caught: type[BaseException] = BaseException) -> None:
        """Makes the call, unless another thread has begun to. An error that is `caught` is kept for `result`."""
        try:
            call = self._unclaimed.pop()  # which is atomic, and leaves nothing large behind in the pool's queue
        except IndexError:
            return
        try:
            self._results.append(call())
        except caught as error:
            self._errors.append(error)
        finally:
            self._unfinished.release()

    def cancel(self) -> None:
        """Drops the call, unless a thread has begun it."""
        self._unclaimed.clear()

    def result(self) -> T:
        """Waits for the call, and hands over its result or raises its error."""
        with self._unfinished:
            if self._errors:
                raise self._errors.pop()
            return self._results.pop()


class _Pool:
    def __init__(self, size: int) -> None:
        self._size = size
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self.busy: set[int] = set()  # the threads that are in a job
        self._lock = threading.Lock()  # a forked child makes a new pool
        atexit.register(self._close)

    def offer(self, job: Callable[[], None]) -> None:
        with self._lock:
            if len(self._threads) < self._size:
                thread = threading.Thread(target=self._serve, name="mlic-worker", daemon=True)
                with contextlib.suppress(RuntimeError):  # the system allows no more threads, or Python is exiting
                    thread.start()
                    self._threads.append(thread)
            if self._threads:
                self._jobs.put(job)

    def _serve(self) -> None:
        float_mode.reset()
        while job := self._jobs.get():
            self.busy.add(threading.get_ident())
            job()
            self.busy.discard(threading.get_ident())
            del job  # or an idle thread would keep its last result alive
        self._jobs.put(None)  # for the next thread

    def _close(self) -> None:
        """Waits for the threads, since one that is inside XLA when Python exits would abort the process."""
        self._size = 0
        self._jobs.put(None)
        while self._threads:
            self._threads.pop().join()


_pool_of = functools.cache(_Pool)
forks.in_each_child(_pool_of.cache_clear)
_stand_in = functools.cache(lambda: _Pool(1))
forks.in_each_child(_stand_in.cache_clear)


def offer(job: Callable[[], None], workers: int) -> None:
    """Lets one of at most `workers` threads call `job`, which must raise nothing. It may be called late, or never."""
    _pool_of(workers).offer(job)


def is_busy(workers: int) -> bool:
    """Returns whether all of so many threads are in a job just now."""
    return len(_pool_of(workers).busy) == workers


def offer_to_stand_in(job: Callable[[], None]) -> None:
    """Offers a job to one more thread. That uses the core of a thread that is waiting, which Ctrl-C may interrupt."""
    _stand_in().offer(job)
