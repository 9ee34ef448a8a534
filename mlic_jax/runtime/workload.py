"""Lists of work, spread over threads and devices."""

import contextvars
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import TypeVar

from mlic_jax import progress
from mlic_jax.runtime import threads

T = TypeVar("T")
R = TypeVar("R")
TURN = contextvars.ContextVar("turn", default=0)  # picks among the local devices


def spread(
    function: Callable[[T], R], items: Iterable[T], label: str, unit: str = "piece", total: int = 0
) -> Iterator[R]:
    """Maps on every core, with the devices in turn. Only a few items are under way, however many there are.

    An item's device follows from its place in the list, so that the same work needs the same compiled programs.
    """
    total = len(items) if isinstance(items, Sized) else total
    if total == 1:
        return map(function, items)

    first = TURN.get()

    def run(numbered: tuple[int, T]) -> R:
        turn, item = numbered
        token = TURN.set(turn)
        try:
            with progress.hidden():
                return function(item)
        finally:
            TURN.reset(token)

    return progress.track(threads.in_order(run, enumerate(items, first)), label, unit, total)
