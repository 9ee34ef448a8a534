"""Trellis-coded quantisation (Marcellin and Fischer, 1990), which chooses for rate and error together.

A number is coded as a whole number of steps from μ in an even state, and as a whole number and a half in an odd
one. Its parity picks the next state. So the rate is that of whole steps, while a search over paths has half steps
to choose from. That pays only where σ is wide: numbers with a narrow σ stay outside the trellis, on whole steps.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..model.densities import LOWEST_SCALE, TABLES_PER_OCTAVE
from ..model.priors import conditional_bits
from ..ops import checkerboard

WIDE = 0.362  # the least σ in the trellis, which is where one coding table gives way to the next
CHAIN = 256  # numbers on one path, which starts in state 0. All of a pass's paths advance together

_STATES = np.arange(16)
# By state and parity: Ungerboeck's code for one dimension, whose parity checks are 23 and 04 in octal.
NEXT = np.stack([_STATES >> 1 ^ _STATES % 2 * (0o23 >> 1) ^ parity * (0o04 >> 1) for parity in (0, 1)], axis=1)
_BEFORE, _PARITY = np.divmod(np.argsort(NEXT.ravel(), kind="stable").reshape(-1, 2), 2)  # the two ways into a state
_SUBSET = _BEFORE % 2 + 2 * _PARITY  # subset s holds the values s / 2 + 2n


@dataclasses.dataclass(frozen=True)
class Trellis:
    """A quantiser, like `quantizers.Rounding`."""

    distribution: str
    weight: float  # what a squared error of one step is worth, in bits
    slices: tuple[int, ...]  # their widths

    def __call__(self, offsets: Array, scales: Array, inside: Array) -> Array:
        wide = (scales >= WIDE) & inside
        return jax.vmap(self.choose)(stop_gradient(offsets), stop_gradient(scales), wide) + _nudge(offsets, scales)

    def bits(self, offsets: Array, values: Array, scales: Array, noise: Array | None) -> Array:
        """Returns the chosen values' cost. The search balanced rate and error, so the error gives the slope."""
        values = jnp.round(2 * values) / 2
        slope = 2 * self.weight * stop_gradient(offsets - values)
        bits = conditional_bits(values, scales, self.distribution)
        if noise is None:  # training pays for every zero, so that each σ has a gradient
            bits = jnp.where(self._sent(values, scales), bits, 0)
        return bits + slope * _nudge(offsets, scales)

    def _sent(self, values: Array, scales: Array) -> Array:
        """Returns which values a file holds.

        A pass leaves out the zeros whose σ is narrower than that of all its others.
        """
        tables = jnp.round(TABLES_PER_OCTAVE * jnp.log2(scales.clip(LOWEST_SCALE) / LOWEST_SCALE))
        needed = jnp.where((values != 0) | (scales >= WIDE), tables, jnp.inf)
        anchors = checkerboard.mask(values.shape[1], values.shape[2], checkerboard.ANCHORS)
        narrowest = []
        for part in jnp.split(needed, np.cumsum(self.slices)[:-1], axis=3):
            first, second = (
                jnp.where(half, part, jnp.inf).min((1, 2, 3), keepdims=True) for half in (anchors, ~anchors)
            )
            narrowest.append(jnp.broadcast_to(jnp.where(anchors, first, second), part.shape))
        return tables >= jnp.concatenate(narrowest, axis=3)

    def choose(self, offsets: Array, scales: Array, wide: Array) -> Array:
        """Returns the values for one pass of one image. `wide` marks those in the trellis."""
        # Shapes must be static, so the others go to the end, and cost nothing there.
        marks = wide.ravel()
        places = jnp.where(marks, jnp.cumsum(marks), marks.sum() + jnp.cumsum(~marks)) - 1
        order = jnp.zeros_like(places).at[places].set(jnp.arange(marks.size), unique_indices=True)
        found = self._search(offsets.ravel()[order], scales.ravel()[order], marks[order])
        return jnp.where(wide, found[places].reshape(wide.shape), self._nearer_or_cheaper(offsets, scales))

    def _cost(self, values: Array, offsets: Array, scales: Array) -> Array:
        return conditional_bits(values, scales, self.distribution) + self.weight * (offsets - values) ** 2

    def _nearer_or_cheaper(self, offsets: Array, scales: Array) -> Array:
        nearer = jnp.round(offsets)
        cheaper = nearer - jnp.sign(nearer)
        return jnp.where(self._cost(cheaper, offsets, scales) < self._cost(nearer, offsets, scales), cheaper, nearer)

    def _search(self, offsets: Array, scales: Array, counted: Array) -> Array:
        """Runs Viterbi's algorithm on each chain of a row of numbers."""
        count = len(offsets)
        offsets, scales, counted = (_as_chains(x)[:, None] for x in (offsets, scales, counted))
        shifts = np.arange(4, dtype=np.float32)[:, None] / 2
        likeliest = offsets - offsets / (abs(offsets) + scales) / 8  # rate pulls the best of a subset towards μ
        values = 2 * jnp.round((likeliest - shifts) / 2) + shifts  # [place, subset, chain]
        costs = jnp.where(counted, self._cost(values, offsets, scales), 0)
        chains = np.arange(costs.shape[2])

        def advance(totals: Array, cost: Array) -> tuple[Array, Array]:
            first, second = (totals[_BEFORE[:, way]] + cost[_SUBSET[:, way]] for way in (0, 1))
            return jnp.minimum(first, second), second < first

        def retrace(states: Array, ways: Array) -> tuple[Array, Array]:
            taken = 2 * states + ways[states, chains]
            return jnp.take(_BEFORE, taken).astype(np.int32), jnp.take(_SUBSET, taken)

        start = jnp.asarray(np.where(_STATES == 0, 0, np.inf)[:, None].repeat(len(chains), axis=1), jnp.float32)
        totals, ways = jax.lax.scan(advance, start, costs)
        _, subsets = jax.lax.scan(retrace, totals.argmin(axis=0).astype(np.int32), ways, reverse=True)
        return jnp.take_along_axis(values, subsets[:, None], axis=1)[:, 0].T.ravel()[:count]


def _as_chains(row: Array) -> Array:
    """Cuts a row into [place, chain]. The last chain is filled up by repeating its end, or with False."""
    length = min(len(row), CHAIN)
    filled = jnp.pad(row, (0, -len(row) % length), mode="constant" if row.dtype == bool else "edge")
    return filled.reshape(-1, length).T


def _nudge(offsets: Array, scales: Array) -> Array:
    """Returns zero, with the slope at which values follow offsets on average: 1 for a wide σ, and less for a narrow."""
    return stop_gradient(scales**2 / (scales**2 + WIDE**2)) * (offsets - stop_gradient(offsets))
