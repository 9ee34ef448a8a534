"""Lists of work, done one by one or spread over threads and devices. `Choice` weighs compiling by what is waiting."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sized
from typing import Any, TypeVar

from mlic_jax import progress
from mlic_jax.engine import threads
from mlic_jax.engine.boxes import ceil_div

T = TypeVar("T")
R = TypeVar("R")
# From the outermost list in: the current item, and their number.
PLACES: contextvars.ContextVar[tuple[tuple[int, int], ...]] = contextvars.ContextVar("places", default=())
TURN = contextvars.ContextVar("turn", default=0)  # picks among the local devices
_turns = itertools.count()


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    before = variable.get()
    variable.set(value)
    try:
        yield
    finally:
        variable.set(before)


def each(items: Collection[T], label: str, unit: str = "piece") -> Iterator[T]:
    """Goes through items of about equal cost, with a progress bar."""
    outer = PLACES.get()
    with _setting(PLACES, outer):
        for index, item in enumerate(progress.track(items, label, unit)):
            PLACES.set((*outer, (index, len(items))))
            yield item


def spread(
    function: Callable[[T], R], items: Iterable[T], label: str, unit: str = "piece", total: int = 0
) -> Iterator[R]:
    """`map`, on every core and with the devices in turn. Only a few items are under way, however many there are."""
    total, outer = len(items) if isinstance(items, Sized) else total, PLACES.get()
    if total == 1:
        return map(function, items)

    def run(numbered: tuple[int, T]) -> R:
        with _setting(PLACES, (*outer, (numbered[0], total))), _setting(TURN, next(_turns)), progress.hidden():
            return function(numbered[1])

    return progress.track(threads.in_order(run, enumerate(items)), label, unit, total)


def shared_among(count: int) -> contextlib.AbstractContextManager[None]:
    """For one of `count` processes that deal out the outermost list: only its own share is waiting for it."""
    places = PLACES.get()
    own = [(index // count, ceil_div(total, count)) for index, total in places[:1]]
    return _setting(PLACES, (*own, *places[1:]))


def place() -> tuple[int, int]:
    """The innermost items that the job will have done once the current one ends, and their number in all."""
    before, total = 0, 1
    for index, count in PLACES.get():
        if count:  # or it is not known
            before, total = before * count + index, total * count
    return before + 1, total
