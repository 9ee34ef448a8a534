"""The attentions of attention.py on maps [b, h, w, c], as the three contexts of MEM++ use them."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from . import attention, checkerboard
from .checkerboard import ANCHORS, NONANCHORS
from .named import op


def masked_window_attention(qkv: Array, table: Array, is_anchor: Any, size: int, half: int, **forms: Any) -> Array:
    """Attends within the window around each position of one half. `forms` are passed on to `window_attention`."""
    windows = functools.partial(attention.windows, size=size, centres=lambda x: checkerboard.take(x, half))
    queries, keys, values = jnp.split(windows(qkv), 3, axis=-1)
    cells = attention.window_attention(queries, keys, values, windows(is_anchor)[..., 0], table, **forms)
    return cells.reshape(*cells.shape[:3], -1)


def global_attention(
    q: Array, k: Array, v: Array, where: Array | None, heads: int, scale: float, **forms: Any
) -> Array:
    """Attends between all positions, of which `where` picks the keys. It is linear attention if `scale` is 0."""
    queries, keys, values = (x.reshape(len(x), -1, x.shape[-1]) for x in (q, k, v))
    where = None if where is None else where.ravel()
    if scale:
        return attention.vanilla_attention(queries, keys, values, heads, where, scale=scale, **forms).reshape(q.shape)
    forms.pop("similarity", None)
    return attention.linear_attention(queries, keys, values, heads, where, **forms).reshape(q.shape)


def checkerboard_attention(
    q: Array, k: Array, v: Array, inside: Array, heads: int, scale: float, **forms: Any
) -> Array:
    k, v, inside = (checkerboard.take(x, ANCHORS) for x in (k, v, inside))
    read = global_attention(checkerboard.take(q, NONANCHORS), k, v, inside, heads, scale, **forms)
    return checkerboard.put(read, NONANCHORS, q.shape[2])


@op("size", "half")
def local_attention(qkv: Array, table: Array, *, size: int, half: int) -> Array:
    """Attends in the window around each position of one half. The result is packed: [b, h, ⌈w / 2⌉, size² · c]."""
    return masked_window_attention(qkv, table, checkerboard.mask(qkv.shape[1], qkv.shape[2], ANCHORS)[None], size, half)


@op("heads", "scale")
def intra_attention(q: Array, k: Array, v: Array, *, heads: int, scale: float) -> Array:
    """The non-anchors ask, and the anchors answer. The result is zero at the anchors."""
    return checkerboard_attention(q, k, v, jnp.ones((1, *q.shape[1:3], 1), bool), heads, scale)


@op("heads", "scale")
def inter_attention(q: Array, k: Array, v: Array, *, heads: int, scale: float) -> Array:
    return global_attention(q, k, v, None, heads, scale)
