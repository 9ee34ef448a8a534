"""Shares a set's images among hosts."""

import itertools
from collections.abc import Callable
from typing import Any

import jax

from mlic_jax.data.sources import Source, Subset
from mlic_jax.engine import hosts
from mlic_jax.errors import MlicError
from mlic_jax.evaluation.scores import Row


def leads() -> bool:
    """Whether this is the host that prints and writes. With one, no device is started to find out."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def over_images(source: Source, score: Callable[[Source], list[Row]]) -> list[Row]:
    """`score(source)`, made of one call for each host. Every host gets it all."""
    place, count = (jax.process_index(), jax.process_count()) if jax.distributed.is_initialized() else (0, 1)
    mine = list(range(len(source))[place::count])
    outcome: list[Any] | str
    try:
        outcome = list(zip(mine, score(Subset(source, mine)), strict=True))
    except (MlicError, OSError) as error:
        if count == 1:
            raise
        outcome = str(error)  # or the other hosts would wait for this one
    outcomes: list[Any] = hosts.gather(outcome) if count > 1 else [outcome]
    if failures := [each for each in outcomes if isinstance(each, str)]:
        raise MlicError(failures[0])
    return [row for _, row in sorted(itertools.chain.from_iterable(outcomes), key=lambda pair: pair[0])]
