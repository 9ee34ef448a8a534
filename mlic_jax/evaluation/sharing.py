"""Shares a set's images among hosts. With one host, no device is started."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from mlic_jax.errors import MlicError
from mlic_jax.runtime import hosts


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() else 1


def leads() -> bool:
    """Returns whether this is the host that prints and writes."""
    return count() == 1 or jax.process_index() == 0


def wait_for_all() -> None:
    """Waits for every host.

    Call it at the start too: GPU hosts connect in their first exchange, within ten minutes.
    """
    if count() > 1:
        hosts.gather(None)


def over_images(total: int, score: Callable[[Sequence[int]], Iterable[Any]]) -> list[Any]:
    """Returns `score(range(total))`, made of one call for each host. Every host gets it all."""
    return _gathered(range(total)[jax.process_index() :: count()] if count() > 1 else range(total), score)


def on_first_host(total: int, score: Callable[[Sequence[int]], Iterable[Any]]) -> list[Any]:
    """Returns `score(range(total))` as `over_images` does, but the first host does all of the work."""
    return _gathered(range(total if leads() else 0), score)


def _gathered(mine: Sequence[int], score: Callable[[Sequence[int]], Iterable[Any]]) -> list[Any]:
    if count() == 1:
        return list(score(mine))
    outcome: list[Any] | str
    try:
        outcome = list(zip(mine, score(mine), strict=True))
    except (MlicError, OSError) as error:
        outcome = str(error)  # or the other hosts would wait for this one
    outcomes = hosts.gather(outcome)
    if failures := [each for each in outcomes if isinstance(each, str)]:
        raise MlicError(failures[0])
    return [result for _, result in sorted(itertools.chain.from_iterable(outcomes), key=lambda pair: pair[0])]
