"""The 16-bit probability tables of y and z. They are built with `portable`, so they are the same everywhere."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlic_jax.engine import fixed_point, kernels, portable
from mlic_jax.model.config import Params
from mlic_jax.model.densities import LOGISTIC_SLOPE, LOWEST_SCALE, TABLES_PER_OCTAVE, cumulative_logits

TOTAL = 1 << 16
SCALE_COUNT = 180  # 16 to an octave, from 0.11 to about 256
WIDE_INDEX = 28  # the first table that a trellis uses
_RAREST = 2.0**-18  # a rarer value is cheaper as an escape
_Z_REACH = 2048


def _scale(index: np.ndarray) -> np.ndarray:
    return LOWEST_SCALE * portable.exp(index * (portable.LN2 / TABLES_PER_OCTAVE))


# Table i serves the scales from threshold i - 1 up to threshold i. They are multiples of 2⁻¹¹, so one look-up finds i.
THRESHOLDS = fixed_point.to_fixed(_scale(np.arange(SCALE_COUNT - 1) + 0.5)) >> 4
_INDEX_OF = np.arange(SCALE_COUNT, dtype=np.uint8).repeat(np.diff(THRESHOLDS, prepend=0, append=THRESHOLDS[-1] + 1))


def scale_indexes(scales: np.ndarray) -> np.ndarray:
    """Returns the table for each fixed-point σ."""
    indexes = np.empty(scales.shape, np.uint8)
    kernels.call("scale_indexes", _INDEX_OF, np.ascontiguousarray(scales, np.int32), indexes)
    return indexes


class Tables(NamedTuple):
    """Table t is cdf[starts[t] : starts[t] + sizes[t] + 2]: `sizes[t]` values from `lowest[t]` up, then an escape."""

    cdf: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    lowest: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[tuple[int, Sequence[int] | np.ndarray]]) -> "Tables":
        """Builds the tables from each one's lowest value and CDF."""
        lengths = np.array([len(cdf) for _, cdf in rows])
        parts = (
            np.concatenate([cdf for _, cdf in rows]),
            np.cumsum(lengths) - lengths,
            lengths - 2,
            [r[0] for r in rows],
        )
        return cls(*(np.asarray(part, np.int32) for part in parts))

    def locate(self, indexes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each value's place in `cdf`; which are escaped; and for those, ±their distance from the table."""
        symbols, sizes = values - self.lowest.take(indexes), self.sizes.take(indexes)
        escaped = np.flatnonzero((symbols < 0) | (symbols >= sizes))
        beyond = np.where(symbols[escaped] < 0, symbols[escaped], symbols[escaped] - sizes[escaped] + 1)
        symbols[escaped] = sizes[escaped]
        return self.starts.take(indexes) + symbols, escaped, beyond

    def bits(self, indexes: np.ndarray, values: np.ndarray) -> np.ndarray:
        places, escaped, beyond = self.locate(indexes, values)
        bits = np.log2(TOTAL / (self.cdf[places + 1] - self.cdf[places]))
        bits[escaped] += 2 * np.frexp(beyond)[1]
        return bits


def table_row(lowest: int, edges: np.ndarray) -> tuple[int, np.ndarray]:
    """Returns a table from a CDF's values at lowest - ½, lowest + ½ and so on. No count is zero."""
    masses = np.diff(edges)
    kept = np.flatnonzero(masses >= min(_RAREST, masses.max()))
    first, last = kept[0], kept[-1] + 1
    masses = np.append(masses[first:last], edges[first] + (1 - edges[last]))
    counts = np.maximum(np.rint(masses * TOTAL).astype(np.int64), 1)
    spare = np.cumsum(counts - 1)  # the rounding error is shared in proportion to these
    return lowest + int(first), np.append(0, np.cumsum(counts) + (TOTAL - counts.sum()) * spare // spare[-1])


@functools.cache
def _scale_rows(distribution: str, odd: bool = False) -> list[tuple[int, np.ndarray]]:
    """Returns a row for each scale. If `odd`, symbol k stands for k + ½, as in the odd states of a trellis."""
    scales = _scale(np.arange(SCALE_COUNT))
    reaches = np.ceil(6 * scales).astype(int)
    x = np.concatenate([(np.arange(r + 1) - r - (1 if odd else 0.5)) / s for r, s in zip(reaches, scales, strict=True)])
    lower = portable.sigmoid(LOGISTIC_SLOPE * x) if distribution == "logistic" else portable.normal_cdf(x)
    halves = np.split(lower, np.cumsum(reaches + 1)[:-1])
    middle = [0.5] if odd else []
    return [
        table_row(-r - odd, np.concatenate([half, middle, 1 - half[::-1]]))
        for r, half in zip(reaches, halves, strict=True)
    ]


def prior_rows(prior: Params) -> list[tuple[int, np.ndarray]]:
    prior = {name: np.asarray(value, np.float64) for name, value in prior.items()}

    def cdf(offsets: np.ndarray, channels: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        some = {name: value[channels] for name, value in prior.items()}
        return portable.sigmoid(cumulative_logits(some, offsets + some["medians"], portable.softplus, portable.tanh))

    # Each channel reaches to the first power of two past which both its tails are negligible.
    powers = 2 ** np.arange(_Z_REACH.bit_length())[:, None]
    enough = (cdf(-powers - 0.5) < _RAREST) & (1 - cdf(powers + 0.5) < _RAREST) | (powers == _Z_REACH)
    reaches = powers[enough.argmax(axis=0), 0]
    rows: dict[int, tuple[int, np.ndarray]] = {}
    for reach in np.unique(reaches):
        channels = np.flatnonzero(reaches == reach)
        edges = cdf(np.arange(-reach - 0.5, reach + 1)[:, None], channels).T
        rows |= {int(channel): table_row(-reach, row) for channel, row in zip(channels, edges, strict=True)}
    return [rows[channel] for channel in sorted(rows)]


def model_tables(distribution: str, prior: Params, trellis: bool = False) -> Tables:
    """Returns SCALE_COUNT tables for y, then one for each channel of z; and for a trellis, y's for odd states."""
    return Tables.of(
        _scale_rows(distribution) + prior_rows(prior) + (_scale_rows(distribution, True) if trellis else [])
    )
