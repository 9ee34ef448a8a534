"""Sharing work among threads: pictures, their pieces, and the rows of a layer.

No result depends on the number of threads, or on whether any can be started.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from mlic_jax.errors import MlicError
from mlic_jax.runtime import forks, pool
from mlic_jax.runtime.pool import Task

T = TypeVar("T")
R = TypeVar("R")
# In a worker: for each `in_order` that its work is part of, a lock that is held once that has ended.
_ENDED: contextvars.ContextVar[tuple[threading.Lock, ...]] = contextvars.ContextVar("ended", default=())
_waiting: set[Task] = set()  # the items that threads are waiting for, with their cores idle
forks.in_each_child(_waiting.clear)


class Abandoned(BaseException):
    """Ends work whose result nobody waits for any more, as after Ctrl-C."""


def raise_if_abandoned() -> None:
    """Raises `Abandoned` if whoever asked for this thread's work has given up on it, as after Ctrl-C."""
    for flag in _ENDED.get():
        if flag.locked():
            raise Abandoned


def in_worker() -> bool:
    return bool(_ENDED.get())


def control_groups(root: Path = Path("/")) -> Iterator[tuple[str, Path]]:
    """Yields the folder of each of Linux's control groups that limit this process, as a container's do.

    Each comes with the names of its controllers, which are empty in the second version of control groups.
    """
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            for folder in (Path(place), *Path(place).parents):
                yield controllers, root / "sys/fs/cgroup" / controllers / folder.relative_to("/")


@functools.cache
def quota(root: Path = Path("/")) -> float:
    """Returns the cores' worth of time that this process's control groups allow."""
    least = math.inf
    for controllers, folder in control_groups(root):
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        with contextlib.suppress(OSError, ValueError):  # no limit is "max" or -1
            share, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            least = min(least, share / period if share > 0 else math.inf)
    return least


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, quota()))


def count() -> int:
    """Returns `MLIC_THREADS`, or else one for each core that this process may use."""
    if not (text := os.environ.get("MLIC_THREADS")):
        return cores()
    if not (text.strip().isdecimal() and 1 <= int(text) <= 1024):
        raise MlicError(f"MLIC_THREADS must be a number from 1 to 1024, not {text!r}")
    return int(text)


def in_order(function: Callable[[T], R], items: Iterable[T], threads: int | None = None) -> Iterator[R]:
    """Maps on several threads, and keeps the order. Twice as many items are under way as there are threads.

    The caller's thread works too, and waits only for an item that another has begun. So calls may nest.
    """
    threads = threads or count()
    calls = _calls(function, items)
    if threads == 1:
        yield from (call() for call in calls)
        return
    tasks = collections.deque[Task[R]]()
    ended = threading.Lock()
    try:
        while True:
            for call in itertools.islice(calls, 2 * threads - len(tasks)):
                tasks.append(task := Task(call))
                if len(tasks) > 1:  # the caller is about to take the first
                    context = contextvars.copy_context()
                    context.run(_ENDED.set, (*_ENDED.get(), ended))
                    pool.offer(functools.partial(context.run, task.run), threads - 1)
            if not tasks:
                return
            for task in tasks:
                if not tasks[0].done:
                    task.run(Exception)  # Ctrl-C does not wait for its turn
            yield _waited_for(tasks.popleft())
    finally:
        ended.acquire()
        for task in tasks:
            task.cancel()


def _waited_for(task: Task[R]) -> R:
    try:
        _waiting.add(task)
        return task.result()
    finally:
        _waiting.discard(task)


def _calls(function: Callable[[T], R], items: Iterable[T]) -> Iterator[Callable[[], R]]:
    def call(item: T) -> R:
        raise_if_abandoned()
        return function(item)

    def fail(error: Exception) -> R:
        raise error

    try:
        for item in items:
            yield functools.partial(call, item)
    except Exception as error:  # it takes its turn, so that the items before it are not lost
        yield functools.partial(fail, error)


def share(function: Callable[[int, int], object], items: int) -> None:
    """Calls `function(first, last)` on spans that cover `range(items)`. Threads that are idle take some of them.

    It returns once every span is done. If it raises, as at Ctrl-C, other threads may still be running theirs. So
    `function` must itself hold whatever memory it works on.
    """
    workers = count() - 1
    if (threads := min(workers + 1, items)) <= 1 or (pool.is_busy(workers) and not _waiting):
        function(0, items)
        return
    spans = min(items, 4 * threads)
    tasks = [Task(functools.partial(function, items * i // spans, items * (i + 1) // spans)) for i in range(spans)]

    def work(caught: type[BaseException] = BaseException) -> None:
        for task in tasks:
            task.run(caught)

    try:
        for _ in range(threads - 1):
            pool.offer(work, workers)
        if _waiting:
            pool.offer_to_stand_in(work)
        work(Exception)
        for task in tasks:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
