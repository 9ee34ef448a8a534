"""How one pass of y's values becomes symbols: in their own order, or in the order of the trellis.

Values are counted in half steps, and `indexes` holds the table for each one's σ. docs/format.md gives both orders.
"""

import numpy as np

from mlic_jax.bitstream.range_coder import Reader
from mlic_jax.bitstream.tables import WIDE_INDEX
from mlic_jax.model.trellis import CHAIN, NEXT

Symbols = tuple[np.ndarray, np.ndarray]  # their tables, and their values
_COUNT_TABLE = np.array([112], np.int32)  # σ is about 14


class Rounded:
    def symbols(self, indexes: np.ndarray, halves: np.ndarray) -> Symbols:
        return indexes, halves >> 1

    def read(self, read: Reader, indexes: np.ndarray) -> np.ndarray:
        return 2 * read(indexes).astype(np.int64)


class Trellised:
    """The narrowest table that is used, the narrow values from that table up, and then the chains side by side."""

    def __init__(self, odd_tables: int) -> None:
        self._odd_tables = odd_tables  # how far on the tables for odd states lie

    def symbols(self, indexes: np.ndarray, halves: np.ndarray) -> Symbols:
        narrow = indexes < WIDE_INDEX
        least = int(indexes[halves != 0].min(initial=WIDE_INDEX))
        sent = np.concatenate([np.flatnonzero(narrow & (indexes >= least)), *_abreast(np.flatnonzero(~narrow))])
        tables = indexes[sent] + self._odd_tables * (halves[sent] & 1)
        return np.append(_COUNT_TABLE, tables), np.append(least - WIDE_INDEX // 2, halves[sent] >> 1)

    def read(self, read: Reader, indexes: np.ndarray) -> np.ndarray:
        halves, narrow = np.zeros(len(indexes), np.int64), indexes < WIDE_INDEX
        sent = narrow & (indexes >= int(read(_COUNT_TABLE, short=True)[0]) + WIDE_INDEX // 2)
        halves[sent] = 2 * read(indexes[sent]).astype(np.int64)
        states = np.zeros(len(indexes), np.int64)
        for places in _abreast(np.flatnonzero(~narrow)):
            states = states[: len(places)]
            whole = read(indexes[places] + self._odd_tables * (odd := states & 1), short=len(places) < 1024)
            halves[places], states = odd + whole + whole, NEXT[states, whole & 1]
        return halves


def _abreast(places: np.ndarray) -> list[np.ndarray]:
    """The first place of every chain, then the second, and so on. Only the last chain may be short."""
    return [places[start::CHAIN] for start in range(min(len(places), CHAIN))]
