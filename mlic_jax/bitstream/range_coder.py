"""A range coder that writes the same bytes as TensorFlow Compression's.

The state is an interval of `span` + 1 values, from 2¹⁶ to 2³² of them. A symbol narrows it, and once
it is below 2¹⁶ it is widened by a 16-bit word. A value outside its table is the table's last symbol, then
its distance in Elias gamma code and a sign bit. The loops here are plain Python; range_lax.py has them compiled.
"""

import bisect
import functools
from typing import NamedTuple, Protocol

import numpy as np

from mlic_jax.bitstream.tables import TOTAL, Tables

_Table = tuple[list[int], int, int, int]  # its CDF; then the likeliest symbol, and the CDF on both sides of it
_FULL = 0xFFFFFFFF
_COMPILING, _SPEEDUP = 0.4, 10.0  # of either loop: seconds, and against Python
_SYMBOL = 2e-7  # seconds in Python
_BATCH = 1 << 16  # symbols that are held as Python's numbers at a time


class Decoder(NamedTuple):
    span: int
    offset: int
    position: int


class Reader(Protocol):
    def __call__(self, indexes: np.ndarray, short: bool = False) -> np.ndarray:
        """The values of the next symbols, given their tables. A `short` run is not worth a compiled call."""


def _encode(span: int, lower: np.ndarray, upper: np.ndarray) -> tuple[int, list[int]]:
    """The last span, and how far the base moved between each two widenings, which is less than 2³²."""
    size, moved, sums = span + 1, 0, []
    for start in range(0, len(lower), _BATCH):
        lows, highs = (bounds[start : start + _BATCH].tolist() for bounds in (lower, upper))
        for low, high in zip(lows, highs, strict=True):
            step = size * low >> 16
            moved += step
            size = (size * high >> 16) - step
            if size <= TOTAL:
                sums.append(moved)
                size, moved = size << 16, 0
    return size - 1, [*sums, moved]


def _decode(state: Decoder, words: np.ndarray, tables: list[_Table], indexes: np.ndarray) -> tuple[Decoder, list[int]]:
    size, offset, position, symbols = state.span + 1, state.offset, state.position, []

    def read(cdf: list[int]) -> int:
        nonlocal size, offset, position
        above = bisect.bisect(cdf, ((offset << 16) + 0xFFFF) // size)
        step = size * cdf[above - 1] >> 16
        offset -= step
        size = (size * cdf[above] >> 16) - step
        if size <= TOTAL:
            size, offset = size << 16, offset << 16 | (words.item(position) if position < len(words) else 0)
            position += 1
        return above - 1

    for index in indexes.tolist():
        cdf, likely, low, high = tables[index]
        step, end = size * low >> 16, size * high >> 16
        if step <= offset < end and end - step > TOTAL:  # what `read` would do, for nearly every symbol
            size, offset = end - step, offset - step
            symbols.append(likely)
            continue
        symbol = read(cdf)
        if cdf[symbol + 1] == TOTAL:  # the escape
            bit, zeros, code = [0, TOTAL // 2, TOTAL], 0, 1
            while not read(bit) and zeros < 29:  # bounds what a damaged stream can ask for
                zeros += 1
            for _ in range(zeros + 1):
                code = code << 1 | read(bit)
            symbol = -(code >> 1) if code & 1 else symbol - 1 + (code >> 1)
        symbols.append(symbol)
    return Decoder(size - 1, offset, position), symbols


class LaxCoder:
    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self._padded_size = max(1 << len(tables.cdf).bit_length(), 1 << 17)  # so that models share one program
        likely = np.clip(-tables.lowest, 0, tables.sizes - 1)
        self._places = np.stack([tables.starts, tables.starts + likely, tables.starts + tables.sizes])

    @functools.cached_property
    def _lists(self) -> list[_Table]:
        cdfs, likely = np.split(self.tables.cdf, self.tables.starts[1:]), (self._places[1] - self._places[0]).tolist()
        return [(cdf.tolist(), i, cdf.item(i), cdf.item(i + 1)) for cdf, i in zip(cdfs, likely, strict=True)]

    def encode(self, indexes: np.ndarray, values: np.ndarray) -> bytes:
        intervals = self._intervals(indexes, values)
        span, sums = _encode(_FULL, *intervals)
        return _finish(np.array(sums, np.uint32), span)

    def _intervals(self, indexes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places, escaped, beyond = self.tables.locate(indexes, values)
        lower, upper = self.tables.cdf.take(places), self.tables.cdf.take(places + 1)
        # n - 1 zeros, the distance's n bits and the sign are the number 2·distance + sign, written in 2n bits.
        codes, lengths = 2 * np.abs(beyond).astype(np.int64) + (beyond < 0), 2 * np.frexp(beyond)[1]
        shifts = np.cumsum(lengths).repeat(lengths) - 1 - np.arange(lengths.sum())
        bits, after = codes.repeat(lengths) >> shifts & 1, escaped.repeat(lengths) + 1
        return np.insert(lower, after, bits << 15), np.insert(upper, after, bits + 1 << 15)

    def reader(self, stream: bytes) -> Reader:
        words = np.frombuffer(stream + bytes(len(stream) % 2), ">u2")
        state = Decoder(_FULL, int.from_bytes(stream[:4].ljust(4, b"\0"), "big"), 2)

        def read(indexes: np.ndarray, short: bool = False) -> np.ndarray:
            nonlocal state
            state, symbols = self._read(state, words, indexes, short)
            return symbols + self.tables.lowest.take(indexes)

        return read

    def _read(self, state: Decoder, words: np.ndarray, indexes: np.ndarray, short: bool) -> tuple[Decoder, np.ndarray]:
        after, symbols = _decode(state, words, self._lists, indexes)
        return after, np.array(symbols, np.int32)


def _finish(sums: np.ndarray, span: int) -> bytes:
    """Adds up the base as one long number, which settles every carry, and ends on a short value in the interval."""
    high, low = (int.from_bytes(half.astype(">u2").tobytes(), "big") for half in (sums >> 16, sums & 0xFFFF))
    written, base = divmod((high << 16) + low, 1 << 32)
    length = 2 * (len(sums) - 1)
    if base + span >> 32:  # the interval holds a multiple of 2³²
        return (written + 1).to_bytes(length, "big").rstrip(b"\0")
    end = -(-base >> 24) << 24
    end = end if end <= base + span else -(-base >> 16) << 16
    return written.to_bytes(length, "big") + end.to_bytes(4, "big").rstrip(b"\0")
