"""A range coder in `jax.lax` that writes the same bytes as TensorFlow Compression's.

The state is an interval of `span` + 1 values, from 2¹⁶ to 2³² of them. A symbol narrows it, and once
it is below 2¹⁶ it is widened by a 16-bit word. A value outside its table is the table's last symbol, then
its distance in Elias gamma code and a sign bit. Everything fits uint32, and runs on the host's CPU.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax.coding.programs import Program, host
from mlic_jax.coding.tables import TOTAL, Tables

Reader = Callable[[np.ndarray], np.ndarray]  # the values of the next symbols, given their tables
_CHUNK = 1 << 15  # symbols in one call, so that one compilation serves any length
_WORDS = 5 * _CHUNK + 1  # a symbol takes at most 16 + 62 bits
_FULL = np.uint32(0xFFFFFFFF)


def _scaled(span: Array, count: Array) -> Array:
    """(span + 1) · count >> 16, for count < 2¹⁶."""
    return (span >> 16) * count + ((span & 0xFFFF) * count + count >> 16)


def _narrow(span: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """How far the interval's base moves, its new span, and whether it was then widened."""
    step = _scaled(span, lower)
    span = jnp.where(upper == TOTAL, span, _scaled(span, upper) - 1) - step
    widened = span < TOTAL
    return step, jnp.where(widened, span << 16 | 0xFFFF, span), widened


def _encode_chunk(span: Array, lower: Array, upper: Array) -> tuple[Array, tuple[Array, Array]]:
    def encode(span: Array, interval: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        step, span, widened = _narrow(span, *interval)
        return span, (step, widened)

    return lax.scan(encode, span, (lower, upper))


class _Decoder(NamedTuple):
    span: Any
    offset: Any  # of the stream's value from the interval's base
    position: Any  # of the next word


def _decode_chunk(state: _Decoder, words: Array, cdf: Array, tables: Array, count: Array) -> tuple[_Decoder, Array]:
    """`tables` holds, for each symbol, where in `cdf` its table starts, has the value 0, and has the escape."""

    def at(array: Array, index: Any) -> Array:
        return lax.dynamic_index_in_dim(array, index.astype(jnp.uint32), keepdims=False)

    def consume(state: _Decoder, lower: Array, upper: Array) -> _Decoder:
        step, span, widened = _narrow(state.span, lower, upper)
        offset = state.offset - step
        offset = jnp.where(widened, offset << 16 | at(words, state.position), offset)
        return _Decoder(span, offset, state.position + widened)

    def read_bit(state: _Decoder) -> tuple[_Decoder, Array]:
        bit = (state.offset >= _scaled(state.span, jnp.uint32(TOTAL // 2))).astype(jnp.uint32)
        return consume(state, bit << 15, bit + 1 << 15), bit.astype(jnp.int32)

    def read_escape(carry: tuple[_Decoder, Array, Array]) -> tuple[_Decoder, Array, Array]:
        """One bit. `left` counts zeros upwards while `code` is 0, then the bits still to read."""
        state, code, left = carry
        state, bit = read_bit(state)
        bit = jnp.where((code == 0) & (left == 30), 1, bit)  # bounds what a damaged stream can ask for
        return state, code << 1 | bit, jnp.where(code == 0, left + 1 - bit, left - 1)

    def decode(i: Array, carry: tuple[_Decoder, Array]) -> tuple[_Decoder, Array]:
        state, symbols = carry
        start, likely, escape = (at(tables.ravel(), row * _CHUNK + i) for row in range(3))

        def reached(place: Array) -> Array:
            return _scaled(state.span, at(cdf, place)) <= state.offset

        def bisect(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = bounds[0] + bounds[1] + 1 >> 1
            return jnp.where(reached(middle), middle, bounds[0]), jnp.where(reached(middle), bounds[1], middle - 1)

        below, above = ~reached(likely), reached(likely + 1)
        low = jnp.where(below, start, likely + above)
        high = jnp.where(above, escape, likely - below)
        place, _ = lax.while_loop(lambda bounds: bounds[0] < bounds[1], bisect, (low, high))
        state = consume(state, at(cdf, place), at(cdf, place + 1))
        escaped = place == escape
        state, code, _ = lax.while_loop(
            lambda c: c[2] > 0, read_escape, (state, jnp.int32(0), escaped.astype(jnp.int32))
        )
        beyond = jnp.where(code & 1, -(code >> 1), escape - start - 1 + (code >> 1))
        return state, lax.dynamic_update_index_in_dim(symbols, jnp.where(escaped, beyond, place - start), i, 0)

    return lax.fori_loop(0, count, decode, (state, jnp.zeros(_CHUNK, jnp.int32)))


_encode = Program("encode", _encode_chunk, on_host=True)
_decode = Program("decode", _decode_chunk, on_host=True)


class LaxCoder:
    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        size = max(1 << len(tables.cdf).bit_length(), 1 << 17)
        self._cdf = jax.device_put(np.pad(tables.cdf, (0, size - len(tables.cdf))).astype(np.uint32), host())
        likely = np.clip(-tables.lowest, 0, tables.sizes - 1)
        self._places = np.stack([tables.starts, tables.starts + likely, tables.starts + tables.sizes])

    def encode(self, indexes: np.ndarray, values: np.ndarray) -> bytes:
        lower, upper = self._intervals(indexes, values)
        # The interval (0, TOTAL) changes nothing, so it pads the last chunk.
        lower = np.pad(lower.astype(np.uint32), (0, -len(lower) % _CHUNK)).reshape(-1, _CHUNK)
        upper = np.pad(upper.astype(np.uint32), (0, -len(upper) % _CHUNK), constant_values=TOTAL).reshape(-1, _CHUNK)
        span, sums = _FULL, [0]
        for chunk in zip(lower, upper, strict=True):
            span, (steps, widened) = _encode(span, *chunk)
            # The steps between two widenings are added at the same word, and their sum is below 2³².
            ends = np.append(np.flatnonzero(np.asarray(widened)), _CHUNK - 1)
            first, *rest = np.diff(np.cumsum(np.asarray(steps), dtype=np.int64)[ends], prepend=0).tolist()
            sums[-1] += first
            sums += rest
        return _finish(np.array(sums, np.uint32), int(span))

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
        state = _Decoder(_FULL, np.uint32(int.from_bytes(stream[:4].ljust(4, b"\0"), "big")), np.int32(0))
        position = 2

        def read(indexes: np.ndarray) -> np.ndarray:
            nonlocal state, position
            symbols = np.empty(len(indexes), np.int32)
            for start in range(0, len(indexes), _CHUNK):
                chunk, ahead = indexes[start : start + _CHUNK], words[position : position + _WORDS]
                window, places = np.zeros(_WORDS, np.uint16), np.zeros((3, _CHUNK), np.int32)
                window[: len(ahead)], places[:, : len(chunk)] = ahead, self._places.take(chunk, axis=1)
                state, decoded = _decode(state, window, self._cdf, places, np.int32(len(chunk)))
                symbols[start : start + _CHUNK] = np.asarray(decoded)[: len(chunk)]
                position, state = position + int(state.position), state._replace(position=np.int32(0))
            return symbols + self.tables.lowest.take(indexes)

        return read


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
