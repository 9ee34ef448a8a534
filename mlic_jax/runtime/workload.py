"""How much of a job is still waiting. Whoever has a list of work says so here, and `Choice` weighs compiling by it."""

import threading
from collections.abc import Collection, Iterator
from typing import TypeVar

from mlic_jax.runtime import progress

T = TypeVar("T")


class _Lists(threading.local):
    def __init__(self) -> None:
        self.open: dict[object, tuple[int, int]] = {}  # from the outermost in: the current item, and their number


_LISTS = _Lists()


def each(items: Collection[T], label: str, unit: str = "piece") -> Iterator[T]:
    """Goes through items of about equal cost, with a progress bar."""
    lists, this = _LISTS.open, object()
    try:
        for index, item in enumerate(progress.track(items, label, unit)):
            lists[this] = index, len(items)
            yield item
    finally:
        lists.pop(this, None)


def share_done() -> float | None:
    """Of this thread's job, once the current item ends. None if nothing is known of the job."""
    lists, share = [each for each in _LISTS.open.values() if each[1] > 1], 1.0
    for index, count in reversed(lists):
        share = (index + share) / count
    return share if lists else None
