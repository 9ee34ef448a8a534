"""A list of kernel calls that is checked once, and the one arena that all their tensors lie in."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mlic_jax.engine import kernels
from mlic_jax.engine.boxes import round_up
from mlic_jax.engine.kernels.views import Buffer, View
from mlic_jax.runtime import threads

T = TypeVar("T")
# An arena of up to _LARGE bytes is kept for the next run, which then has no page faults. One of more than _SMALL takes
# that size at once, so that all the networks of a large picture fit it. Its pages cost nothing until they are used.
_SMALL, _LARGE = 32 << 20, 192 << 20
_ADDRESS = 2  # the column of an argument's row that says where its memory starts
spare_arenas = collections.deque[np.ndarray](maxlen=2)  # a busy thread takes its arena back at once


class Schedule:
    """Threads may share a schedule, since each run has an arena to itself.

    Args:
        calls: each a kernel's name and its arguments. In place of a name, a dict stands for a `code` op with those
            options, whose arguments are dense views of σ, μ and the values.
        first, last: dense views of the input and the result.
    """

    def __init__(self, calls: Sequence[tuple[Any, Sequence[Any]]], first: View, last: View) -> None:
        self._first, self._last = first, last
        self.arena_bytes = _lay_out([[first], *(arguments for _, arguments in calls), [last]])
        described = [list(kernels.describe(arguments)) for _, arguments in calls]
        self._memory = [memory for rows in described for memory, _ in rows]
        self._table = np.array([row for rows in described for _, row in rows], np.int64)
        self._in_arena = np.array([isinstance(memory, Buffer) for memory in self._memory])
        # Each is a kernel's call and where its rows start in the table, in bytes; or a `code` op and its views.
        self._calls: list[tuple[Any, Any]] = []
        ends = itertools.pairwise(itertools.accumulate(map(len, described), initial=0))
        for (name, arguments), (start, stop) in zip(calls, ends, strict=True):
            if isinstance(name, dict):
                self._calls.append((name, arguments))
            else:
                self._calls.append(
                    (kernels.Call.checked(name, self._table[start:stop]), start * self._table.strides[0])
                )

    def run(self, fill: Callable[[np.ndarray], object], finish: Callable[[np.ndarray], T], code: Any = None) -> T:
        """Makes every call.

        `fill` writes the input, and `finish` reads the result. Neither they nor `code` may keep their arrays.
        """
        arena = _arena(self.arena_bytes)
        table = self._table.copy()
        table[self._in_arena, _ADDRESS] += arena.ctypes.data
        address, memory = table.ctypes.data, (table, arena, self._memory)

        def array(view: Any) -> np.ndarray:
            shape = view.down.length, view.across.length, view.channels
            return np.ndarray(shape, view.memory.dtype, arena, view.memory.offset)

        fill(array(self._first))
        for call, arguments in self._calls:
            threads.raise_if_abandoned()
            if isinstance(call, dict):
                code(*(array(view).ravel() for view in arguments), **call)
            else:
                call.run(address + arguments, memory)
        result = finish(array(self._last))
        if len(arena) <= _LARGE:  # never after an error, when other threads may still be writing to it
            spare_arenas.append(arena)
        return result


def _arena(size: int) -> np.ndarray:
    with contextlib.suppress(IndexError):
        if len(arena := spare_arenas.pop()) >= size:
            return arena
        del arena  # it is too small, and should not be held beside the new one
    return kernels.empty((max(size, _LARGE) if size > _SMALL else size,), np.uint8)


def _lay_out(calls: Sequence[Sequence[Any]]) -> int:
    """Gives each buffer an offset, apart from all those that are in use while it is. Returns the arena's size."""
    lives: dict[Buffer, range] = {}
    for time, arguments in enumerate(calls):
        views = [each for each in arguments if isinstance(each, View)]
        for view in (*views, *(operand for each in views for _, operand in each.links)):
            if isinstance(view, View) and isinstance(view.memory, Buffer):
                start = lives[view.memory].start if view.memory in lives else time
                lives[view.memory] = range(start, time + 1)
    taken: list[set[tuple[int, int]]] = [set() for _ in calls]
    for buffer in sorted(lives, key=lambda each: -each.size):  # the largest first, each as low as it fits
        size, life = round_up(buffer.size * buffer.dtype.itemsize, 64), taken[lives[buffer].start : lives[buffer].stop]
        for start, stop in sorted(set().union(*life)):
            if buffer.offset + size > start:
                buffer.offset = max(buffer.offset, stop)
        for spans in life:
            spans.add((buffer.offset, buffer.offset + size))
    return max(stop for spans in taken for _, stop in spans)
