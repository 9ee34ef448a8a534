"""Whole numbers under any distribution, as answers to yes-or-no questions. docs/format.md is the specification.

All numbers of one call are asked together: is it zero, is it negative, and then, until it is known, is its
magnitude above some split. Each answer's probability comes from the distribution, so no table is built for it,
and no distribution is too wide. Where next to no mass is left, an answer costs one bit: that is the escape.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from mlic_jax.bitstream.coders import RangeCoder
from mlic_jax.bitstream.tables import TOTAL, Tables

LARGEST = (1 << 30) - 1
_NEGLIGIBLE = 2.0**-17
Tail = Callable[[ndarray, ndarray], ndarray]  # for some of the numbers, the mass from an edge each, away from zero
# From the chances of a yes, the answers. An encoder gets them by passing all its numbers to the second argument.
Ask = Callable[[ndarray, Callable[[ndarray], ndarray]], ndarray]


def _shortened(counts: ndarray) -> ndarray:
    """Rounds half up to six significant bits."""
    step = 1 << np.maximum(np.frexp(counts)[1] - 6, 0)
    return (counts + step // 2) // step * step


_COUNTS, _TABLE_OF = np.unique(_shortened(np.arange(TOTAL // 2 + 1).clip(1)), return_inverse=True)


@functools.cache
def tables() -> Tables:
    """Returns a table for each probability that an answer may have.

    Symbol 0 is the likelier answer, and 1 the other. The coder's own escape gets one count, and is not used.
    """
    return Tables.of([(0, [0, TOTAL - 1 - count, TOTAL - 1, TOTAL]) for count in _COUNTS])


def _table_for(probabilities: ndarray) -> tuple[ndarray, ndarray]:
    """Returns each probability's table index and its likelier answer."""
    counts = np.rint(probabilities * np.float32(TOTAL)).astype(np.int32)
    return _TABLE_OF.take(np.minimum(counts, TOTAL - counts)).astype(np.int16), counts > TOTAL // 2


def _share(part: ndarray, whole: ndarray) -> ndarray:
    return np.where(whole < _NEGLIGIBLE, np.float32(0.5), part / np.maximum(whole, _NEGLIGIBLE)).clip(0, 1)


def _binarize(count: int, tail: Tail, ask: Ask) -> ndarray:
    """Asks until all numbers are known, and returns them. `at` holds the indexes of those still being asked about."""
    numbers, every, half = np.zeros(count, np.int32), np.arange(count), np.full(count, 0.5, np.float32)
    below, above = tail(every, -half), tail(every, half)
    at = np.flatnonzero(ask((below + above).clip(0, 1), lambda known: known != 0))
    below, above = below[at], above[at]
    negative = ask(_share(below, below + above), lambda known: known[at] < 0)
    # The magnitude is from `low` to `high`. `inner` and `outer` are the tails at the two ends of that range.
    sign, low, high = 1 - 2 * negative.astype(np.int32), np.ones(len(at), np.int32), np.full(len(at), LARGEST, np.int32)
    inner, outer = np.where(negative, below, above), np.zeros(len(at), np.float32)
    while len(at):
        split = np.minimum(2 * low - 1, (low + high) >> 1)
        beyond = tail(at, (sign * (split + 0.5)).astype(np.float32))
        further = ask(_share(beyond - outer, inner - outer), lambda known: np.abs(known[at]) > split)  # noqa: B023
        low, inner = np.where(further, split + 1, low), np.where(further, beyond, inner)
        high, outer = np.where(further, high, split), np.where(further, outer, beyond)
        numbers[at] = sign * low
        unsettled = np.flatnonzero(low < high)
        state: tuple[Any, ...] = at, sign, low, high, inner, outer
        at, sign, low, high, inner, outer = (x.take(unsettled) for x in state)
    return numbers


class Writer:
    def __init__(self, coder: RangeCoder) -> None:
        self._coder, self._indexes, self._symbols = coder, [np.zeros(0, np.int16)], [np.zeros(0, bool)]

    def write(self, numbers: ndarray, tail: Tail) -> None:
        def ask(probabilities: ndarray, question: Callable[[ndarray], ndarray]) -> ndarray:
            (indexes, likelier), answers = _table_for(probabilities), question(numbers)
            self._indexes.append(indexes)
            self._symbols.append(answers != likelier)
            return answers

        _binarize(len(numbers), tail, ask)

    def finish(self) -> bytes:
        return self._coder.encode(np.concatenate(self._indexes), np.concatenate(self._symbols).astype(np.int32))


class Reader:
    def __init__(self, coder: RangeCoder, stream: bytes) -> None:
        self._read = coder.reader(stream)

    def read(self, count: int, tail: Tail) -> ndarray:
        def ask(probabilities: ndarray, _: object) -> ndarray:
            indexes, likelier = _table_for(probabilities)
            return (self._read(indexes) != 0) != likelier if len(indexes) else likelier

        return _binarize(count, tail, ask)
