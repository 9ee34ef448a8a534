"""The attentions of MEM++. This file imports only JAX, so it can be copied out alone.

Each is written over `attend` and `similarity`. Other forms of those two may be passed in their place.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Attend = Callable[[Array, Array, Array | None], Array]
Similarity = Callable[[Array, Array, float], Array]


def attend(logits: Array, values: Array, where: Array | None = None) -> Array:
    """Returns softmax(logits) · values, for [..., m, n] and [..., n, d].

    `where` [n] picks the rows of values that count.
    """
    logits = logits.astype(jnp.promote_types(logits.dtype, jnp.float32))
    if where is not None:
        logits = jnp.where(where, logits, jnp.finfo(logits.dtype).min)
        values = jnp.where(where[:, None], values, 0)
    return jax.nn.softmax(logits).astype(values.dtype) @ values


def similarity(queries: Array, keys: Array, scale: float) -> Array:
    """Returns scale · Q · Kᵀ, for [..., m, d] and [..., n, d]."""
    return queries @ keys.swapaxes(-1, -2) * scale


def split_heads(x: Array, heads: int) -> Array:
    """Reshapes [..., n, heads · d] to [..., heads, n, d]. A head is consecutive channels."""
    return x.reshape(*x.shape[:-1], heads, -1).swapaxes(-2, -3)


def join_heads(x: Array) -> Array:
    x = x.swapaxes(-2, -3)
    return x.reshape(*x.shape[:-2], -1)


def linear_attention(
    queries: Array, keys: Array, values: Array, heads: int = 1, where: Array | None = None, *, attend: Attend = attend
) -> Array:
    """Returns softmax_channels(Q) · (softmax_positions(K)ᵀ · V) for each head, at a cost linear in positions.

    Inputs are [..., positions, channels]. `where` [positions] picks the keys and values that count.
    """
    q, k, v = (split_heads(x, heads) for x in (queries, keys, values))
    return join_heads(attend(q, attend(k.swapaxes(-1, -2), v, where), None))


def vanilla_attention(
    queries: Array,
    keys: Array,
    values: Array,
    heads: int = 1,
    where: Array | None = None,
    *,
    scale: float,
    attend: Attend = attend,
    similarity: Similarity = similarity,
) -> Array:
    """Returns softmax(scale · Q · Kᵀ) · V for each head: the quadratic form that `linear_attention` replaces."""
    q, k, v = (split_heads(x, heads) for x in (queries, keys, values))
    return join_heads(attend(similarity(q, k, scale), v, where))


def windows(x: Array, size: int, centres: Callable[[Array], Array] = lambda x: x) -> Array:
    """Returns the cells around each position of x [b, h, w, c], as [b, h, w, size², c]: row by row, and zero outside.

    `centres` picks positions from a [b, h, w, c] array, where not all of them need a window.
    """
    (height, width), reach = x.shape[1:3], size // 2
    x = jnp.pad(x, ((0, 0), (reach, reach), (reach, reach), (0, 0)))
    rows = jnp.concatenate([x[:, :, j : j + width] for j in range(size)], axis=-1)
    picked = jnp.concatenate([centres(rows[:, i : i + height]) for i in range(size)], axis=-1)
    return picked.reshape(*picked.shape[:3], size * size, -1)


def window_attention(
    queries: Array,
    keys: Array,
    values: Array,
    anchors: Array,
    position_table: Array,
    *,
    penalty: float = -100,
    attend: Attend = attend,
    similarity: Similarity = similarity,
) -> Array:
    """Attends within each window, under the checkerboard's mask. Returns [..., size², channels].

    Args:
        queries, keys, values: [..., size², channels], from `windows`. As in the authors' model, a head
            reads interleaved channels and writes consecutive ones.
        anchors: [..., size²], true where a cell is an anchor inside the image.
        position_table: [(2·size - 1)², heads], a bias for each offset between two cells.
        penalty: added to a logit unless both cells are anchors. It is finite, so any other cell
            attends to the whole window.
    """
    heads, size = position_table.shape[1], round(queries.shape[-2] ** 0.5)
    q, k, v = (jnp.moveaxis(x.reshape(*x.shape[:-1], -1, heads), -1, -3) for x in (queries, keys, values))
    cells = [divmod(cell, size) for cell in range(size * size)]
    offset = jnp.array([[(i - m + size - 1) * (2 * size - 1) + j - n + size - 1 for m, n in cells] for i, j in cells])
    both = anchors[..., None, :, None] & anchors[..., None, None, :]
    bias = jnp.take(position_table.T, offset, axis=1) + jnp.where(both, 0, penalty).astype(position_table.dtype)
    return join_heads(attend(similarity(q, k, q.shape[-1] ** -0.5) + bias, v, None))
