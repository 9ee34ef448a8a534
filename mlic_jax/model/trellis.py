"""Trellis-coded quantisation (Marcellin and Fischer, 1990), which chooses for rate and error together.

A number is coded as a whole number of steps from μ in an even state, and as a whole number and a half in an odd
one. Its parity picks the next state. So the rate is that of whole steps, while a search over paths has half steps
to choose from. That pays only where σ is wide: numbers with a narrow σ stay outside the trellis, on whole steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from mlic_jax.model.config import ModelConfig
from mlic_jax.model.priors import bits_within_half
from mlic_jax.ops import xp

WIDE = 0.362  # the least σ in the trellis, which is where one coding table gives way to the next
CHAIN = 256  # numbers on one path, which starts in state 0. All of a pass's paths advance together

_STATES = np.arange(16)
# By state and parity: Ungerboeck's code for one dimension, whose parity checks are 23 and 04 in octal.
NEXT = np.stack([_STATES >> 1 ^ _STATES % 2 * (0o23 >> 1) ^ parity * (0o04 >> 1) for parity in (0, 1)], axis=1)
_BEFORE, _PARITY = np.divmod(np.argsort(NEXT.ravel(), kind="stable").reshape(-1, 2), 2)  # the two ways into a state
_SUBSET = _BEFORE % 2 + 2 * _PARITY  # subset s holds the values s / 2 + 2n


def quantize(config: ModelConfig, offsets: Any, scales: Any, wide: Any) -> Any:
    """The values to code for one pass of one image. `offsets` are y - μ, and `wide` marks those in the trellis."""
    if xp.is_numpy(offsets, scales, wide):
        values, open_to_choice = np.zeros_like(offsets), ~wide & (abs(offsets) > 0.5)
        values[open_to_choice] = _nearer_or_cheaper(config, offsets[open_to_choice], scales[open_to_choice])
        if wide.any():
            values[wide] = _search(config, offsets[wide], scales[wide], wide[wide])
        return values
    # Shapes must be static, so the others go to the end, and cost nothing there.
    marks = wide.ravel()
    places = jnp.where(marks, jnp.cumsum(marks), marks.sum() + jnp.cumsum(~marks)) - 1
    order = jnp.zeros_like(places).at[places].set(jnp.arange(marks.size), unique_indices=True)
    found = _search(config, offsets.ravel()[order], scales.ravel()[order], marks[order])
    return jnp.where(wide, found[places].reshape(wide.shape), _nearer_or_cheaper(config, offsets, scales))


def _cost(config: ModelConfig, values: Any, offsets: Any, scales: Any) -> Any:
    return bits_within_half(values, scales, config.distribution) + config.trellis * (offsets - values) ** 2


def _nearer_or_cheaper(config: ModelConfig, offsets: Any, scales: Any) -> Any:
    nearer = xp.round(offsets)
    cheaper = nearer - xp.sign(nearer)
    return xp.where(_cost(config, cheaper, offsets, scales) < _cost(config, nearer, offsets, scales), cheaper, nearer)


def _search(config: ModelConfig, offsets: Any, scales: Any, counted: Any) -> Any:
    """Viterbi's algorithm on each chain of a row of numbers."""
    count = len(offsets)
    offsets, scales, counted = (_as_chains(x)[:, None] for x in (offsets, scales, counted))
    shifts = np.arange(4, dtype=np.float32)[:, None] / 2
    likeliest = offsets - offsets / (abs(offsets) + scales) / 8  # rate pulls the best of a subset towards μ
    values = 2 * xp.round((likeliest - shifts) / 2) + shifts  # [place, subset, chain]
    costs = xp.where(counted, _cost(config, values, offsets, scales), 0)

    def advance(totals: Any, cost: Any) -> tuple[Any, Any]:
        first, second = (totals[_BEFORE[:, way]] + cost[_SUBSET[:, way]] for way in (0, 1))
        return xp.minimum(first, second), second < first

    def retrace(states: Any, ways: Any) -> tuple[Any, Any]:
        taken = 2 * states + ways[states, chains]
        return xp.take(_BEFORE, taken).astype(np.int32), xp.take(_SUBSET, taken)

    chains = np.arange(costs.shape[2])
    start = np.where(_STATES == 0, 0, np.inf).astype(np.float32)[:, None].repeat(len(chains), axis=1)
    totals, ways = _scan(advance, start, costs)
    subsets = _scan(retrace, totals.argmin(axis=0).astype(np.int32), ways[::-1])[1][::-1]
    return xp.take_along_axis(values, subsets[:, None], axis=1)[:, 0].T.ravel()[:count]


def _as_chains(row: Any) -> Any:
    """[place, chain]. The last chain is filled up by repeating its end, or with False."""
    length = min(len(row), CHAIN)
    filled = xp.pad(row, (0, -len(row) % length), mode="constant" if row.dtype == bool else "edge")
    return filled.reshape(-1, length).T


def _scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
    if not xp.is_numpy(carry, rows):
        return jax.lax.scan(step, carry, rows)
    outputs = []
    for row in rows:
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.stack(outputs)


def quantize_through(config: ModelConfig, offsets: Array, scales: Array, inside: Any) -> Array:
    """`quantize` on a batch, with a gradient. `inside` is false on padding."""
    wide = (scales >= WIDE) & inside
    if xp.is_numpy(offsets, scales):
        return np.stack([quantize(config, *image) for image in zip(offsets, scales, wide, strict=True)])  # type: ignore[return-value]
    values = jax.vmap(lambda *image: quantize(config, *image))(stop_gradient(offsets), stop_gradient(scales), wide)
    return values + _nudge(offsets, scales)


def bits(config: ModelConfig, values: Array, offsets: Array, scales: Array) -> Array:
    """What the chosen values cost. The search left rate and error in balance, so the error gives the rate's slope."""
    values = xp.round(2 * values) / 2
    cost = bits_within_half(values, scales, config.distribution)
    if xp.is_numpy(values):
        return cost
    return cost + 2 * config.trellis * stop_gradient(offsets - values) * _nudge(offsets, scales)


def _nudge(offsets: Array, scales: Array) -> Array:
    """Zero, with the slope at which values follow offsets on average: 1 for a wide σ, and less where most are 0."""
    return stop_gradient(scales**2 / (scales**2 + WIDE**2)) * (offsets - stop_gradient(offsets))
