"""State that threads share, in forms that survive a fork.

A forked child has only the thread that forked. A lock that another thread held at that moment would stay held for
ever, and a setting that it had changed would stay changed. So the package uses these in place of the standard ones.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from mlic_jax.errors import MlicError

T = TypeVar("T")
USE_SPAWN = 'Start the workers with spawn: multiprocessing.get_context("spawn")'
_importers: dict[object, int] = {}  # for each `importing` block under way, the generation that began it
_generation = 0  # the number of forks that led to this process


def in_each_child(function: Callable[[], object]) -> None:
    """Has every forked child call `function` first."""
    if hasattr(os, "register_at_fork"):  # Windows cannot fork
        os.register_at_fork(after_in_child=function)


def _count_fork() -> None:
    global _generation
    _generation += 1


in_each_child(_count_fork)


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Wraps code that imports JAX on first use. A child that was forked during that would wait for ever for the lock
    on a module, so it is refused."""
    if any(generation != _generation for generation in list(_importers.values())):
        raise MlicError(f"this process was forked while another thread was loading JAX. {USE_SPAWN}")
    block = object()
    try:
        _importers[block] = _generation
        yield
    finally:
        _importers.pop(block, None)


class Lock:
    """A lock that a forked child finds free. Write `with lock.held():`."""

    def __init__(self) -> None:
        self._by_generation: dict[int, threading.Lock] = {}

    def held(self) -> threading.Lock:
        """Returns Python's own lock, whose `with` is written in C, so that Ctrl-C cannot leave it held."""
        return self._by_generation.setdefault(_generation, threading.Lock())


def cached(function: Callable[..., T], size: int | None = None) -> Callable[..., T]:
    """Caches as `functools.lru_cache` does, except that threads wait for one result, and do not each compute it."""
    remembering = functools.lru_cache(size)(function)
    lock = Lock()

    def get(*arguments: Any) -> T:
        with lock.held():
            return remembering(*arguments)

    return get


class cached_property(Generic[T]):
    """A `functools.cached_property` without the lock that it holds in Python 3.11."""

    def __init__(self, method: Callable[[Any], T]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._method.__name__, self._method(instance))


class Override(Generic[T]):
    """Holds a setting of the whole process at `value` while any thread needs that, and then puts it back."""

    def __init__(self, read: Callable[[], T], write: Callable[[T], object], value: T) -> None:
        self._read = read
        self._write = write
        self._value = value
        self._lock = Lock()
        self._users: set[object] = set()
        self._before: list[T] = []  # the setting as it was, while it is overridden
        in_each_child(self._restore)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        user = object()
        try:
            with self._lock.held():
                if not self._users:
                    self._before = self._before or [self._read()]
                    self._write(self._value)
                self._users.add(user)
            yield
        finally:
            with self._lock.held():
                self._users.discard(user)
                if not self._users:
                    self._restore()

    def _restore(self) -> None:
        self._users.clear()
        if self._before:
            self._write(self._before[0])
            self._before = []
