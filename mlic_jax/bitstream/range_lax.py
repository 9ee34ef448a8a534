"""The loops of range_coder.py in `jax.lax`, for long streams. Everything fits uint32, and runs on the host's CPU."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax.bitstream.tables import TOTAL
from mlic_jax.engine.programs import Program

_CHUNK = 1 << 15  # symbols in one call, so that one compilation serves any length
_WORDS = 5 * _CHUNK + 1  # a symbol takes at most 16 + 62 bits


class Decoder(NamedTuple):
    span: Any
    offset: Any  # of the stream's value from the interval's base
    position: Any  # of the next word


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


def _decode_chunk(state: Decoder, words: Array, cdf: Array, tables: Array, count: Array) -> tuple[Decoder, Array]:
    """`tables` holds, for each symbol, where in `cdf` its table starts, has the value 0, and has the escape."""

    def at(array: Array, index: Any) -> Array:
        return lax.dynamic_index_in_dim(array, index.astype(jnp.uint32), keepdims=False)

    def consume(state: Decoder, lower: Array, upper: Array) -> Decoder:
        step, span, widened = _narrow(state.span, lower, upper)
        offset = state.offset - step
        offset = jnp.where(widened, offset << 16 | at(words, state.position), offset)
        return Decoder(span, offset, state.position + widened)

    def read_bit(state: Decoder) -> tuple[Decoder, Array]:
        bit = (state.offset >= _scaled(state.span, jnp.uint32(TOTAL // 2))).astype(jnp.uint32)
        return consume(state, bit << 15, bit + 1 << 15), bit.astype(jnp.int32)

    def read_escape(carry: tuple[Decoder, Array, Array]) -> tuple[Decoder, Array, Array]:
        """One bit. `left` counts zeros upwards while `code` is 0, then the bits still to read."""
        state, code, left = carry
        state, bit = read_bit(state)
        bit = jnp.where((code == 0) & (left == 30), 1, bit)  # bounds what a damaged stream can ask for
        return state, code << 1 | bit, jnp.where(code == 0, left + 1 - bit, left - 1)

    def decode(i: Array, carry: tuple[Decoder, Array]) -> tuple[Decoder, Array]:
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


encode_chunk = Program("encode", _encode_chunk, lambda *_: (), on_host=True)
decode_chunk = Program("decode", _decode_chunk, lambda state, words, cdf, *_: len(cdf), on_host=True)


def encode(span: int, lower: np.ndarray, upper: np.ndarray) -> tuple[int, list[int]]:
    # The interval (0, TOTAL) changes nothing, so it pads the last chunk.
    lower = np.pad(lower.astype(np.uint32), (0, -len(lower) % _CHUNK)).reshape(-1, _CHUNK)
    upper = np.pad(upper.astype(np.uint32), (0, -len(upper) % _CHUNK), constant_values=TOTAL).reshape(-1, _CHUNK)
    state, sums = np.uint32(span), [0]
    for chunk in zip(lower, upper, strict=True):
        state, (steps, widened) = encode_chunk(state, *chunk)
        ends = np.append(np.flatnonzero(np.asarray(widened)), _CHUNK - 1)
        first, *rest = np.diff(np.cumsum(np.asarray(steps), dtype=np.int64)[ends], prepend=0).tolist()
        sums[-1] += first
        sums += rest
    return int(np.asarray(state)), sums


def decode(state: Decoder, words: np.ndarray, cdf: Array, places: np.ndarray) -> tuple[Decoder, np.ndarray]:
    symbols = np.empty(places.shape[1], np.int32)
    for start in range(0, len(symbols), _CHUNK):
        some, ahead = places[:, start : start + _CHUNK], words[state.position : state.position + _WORDS]
        window, tables, count = np.zeros(_WORDS, np.uint16), np.zeros((3, _CHUNK), np.int32), some.shape[1]
        window[: len(ahead)], tables[:, :count] = ahead, some
        before = Decoder(np.uint32(state.span), np.uint32(state.offset), np.int32(0))
        after, decoded = decode_chunk(before, window, cdf, tables, np.int32(count))
        symbols[start : start + count] = np.asarray(decoded)[:count]
        span, offset, words_read = (int(np.asarray(part)) for part in after)
        state = Decoder(span, offset, state.position + words_read)
    return state, symbols
