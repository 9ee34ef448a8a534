"""One pool of threads for all that the codec does side by side: pictures, their pieces, and the rows of a layer.

No result depends on the number of threads.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mlic_jax.engine import float_mode
from mlic_jax.errors import MlicError

T = TypeVar("T")
R = TypeVar("R")
_ABANDONED: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("abandoned", default=())


class Abandoned(BaseException):
    """Ends work whose result nobody waits for any more, as after Ctrl-C."""


def check_wanted() -> None:
    if any(event.is_set() for event in _ABANDONED.get()):
        raise Abandoned


def in_worker() -> bool:
    return bool(_ABANDONED.get())


def cached(function: Callable[..., R], size: int | None = None) -> Callable[..., R]:
    """`functools.lru_cache`, except that threads wait for one result, where they would each compute it."""
    remembering, lock = functools.lru_cache(size)(function), threading.Lock()

    def get(*arguments: Any) -> R:
        with lock:
            return remembering(*arguments)

    return get


@functools.cache
def quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that this process's control groups allow, as a container's do."""
    least, groups = math.inf, root / "sys/fs/cgroup"
    with contextlib.suppress(OSError):
        for _, controllers, place in (
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ):
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            for folder in (Path(place), *Path(place).parents):
                with contextlib.suppress(OSError, ValueError):  # no limit is "max" or -1
                    texts = ((groups / controllers / folder.relative_to("/") / name).read_text() for name in names)
                    share, period = map(int, " ".join(texts).split())
                    least = min(least, share / period if share > 0 else math.inf)
    return least


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, quota()))


def count() -> int:
    """`MLIC_THREADS`, or else one for each core that this process may use."""
    if not (text := os.environ.get("MLIC_THREADS")):
        return cores()
    if not (text.strip().isdecimal() and 1 <= int(text) <= 1024):
        raise MlicError(f"MLIC_THREADS must be a number from 1 to 1024, not {text!r}")
    return int(text)


@functools.cache
def _pool(size: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(size, "mlic-worker", float_mode.reset)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


class _Task:
    """Whichever thread comes to it first runs it."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.waiting, self.result, self.done = [work], list[Any](), threading.Event()

    def run(self, caught: type[BaseException]) -> None:
        try:
            work = self.waiting.pop()  # atomic, and it leaves nothing large behind in the pool's queue
        except IndexError:
            return
        try:
            check_wanted()
            self.result.append(work())
        except caught as error:
            self.result.append(_Failure(error))
        finally:
            self.done.set()


class _Failure(NamedTuple):
    error: BaseException


def _raise(error: Exception) -> None:
    raise error


def in_order(function: Callable[[T], R], items: Iterable[T], threads: int | None = None) -> Iterator[R]:
    """`map`, with twice as many items under way as there are threads.

    The caller's thread works too, and waits only for an item that another has begun. So calls may nest.
    """
    if (threads := threads or count()) == 1:
        for item in items:
            check_wanted()
            yield function(item)
        return
    tasks, abandoned, work = collections.deque[_Task](), threading.Event(), _calls(function, items)
    try:
        while True:
            for call in itertools.islice(work, 2 * threads - len(tasks)):
                tasks.append(task := _Task(call))
                context = contextvars.copy_context()
                context.run(_ABANDONED.set, (*_ABANDONED.get(), abandoned))
                if len(tasks) > 1:  # the caller is about to take the first
                    with contextlib.suppress(RuntimeError):  # no thread can start, as when Python is exiting
                        _pool(threads - 1).submit(context.run, task.run, BaseException)
            if not tasks:
                return
            for task in tasks:
                if not tasks[0].done.is_set():
                    task.run(Exception)
            tasks[0].done.wait()
            if isinstance(result := tasks.popleft().result.pop(), _Failure):
                raise result.error
            yield result
    finally:
        abandoned.set()
        for task in tasks:
            task.waiting.clear()


def _calls(function: Callable[[T], R], items: Iterable[T]) -> Iterator[Callable[[], Any]]:
    try:
        for item in items:
            yield functools.partial(function, item)
    except Exception as error:  # it takes its turn, so that the items before it are not lost
        yield functools.partial(_raise, error)


def share(function: Callable[[int, int], object], items: int) -> None:
    """Calls `function(first, last)` on spans that cover `range(items)`. Threads that are idle take some of them."""
    if (threads := count()) == 1:
        function(0, items)
        return
    edges = [items * i // min(items, 4 * threads) for i in range(min(items, 4 * threads) + 1)]
    waiting = collections.deque(functools.partial(function, *span) for span in itertools.pairwise(edges))

    def work() -> None:
        with contextlib.suppress(IndexError):
            while True:
                waiting.popleft()()

    helpers = []
    try:
        with contextlib.suppress(RuntimeError):  # no thread can start, as when Python is exiting
            for _ in range(min(threads, items) - 1):
                helpers.append(_pool(threads - 1).submit(work))
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
