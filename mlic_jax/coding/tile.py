"""One tile of y, to a stream and back.

The stream holds z, then each slice's anchors and non-anchors. Within each, positions go row by row
and channels run fastest, before a trellis reorders them.
"""

import zlib
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from mlic_jax.bitstream.coders import range_coder
from mlic_jax.bitstream.container import Tile
from mlic_jax.bitstream.quantizers import quantizer_of
from mlic_jax.bitstream.tables import SCALE_COUNT, model_tables, scale_indexes
from mlic_jax.engine import halves, kernels
from mlic_jax.engine.boxes import Extent, ceil_div
from mlic_jax.engine.fixed_point import to_fixed, to_float
from mlic_jax.engine.runner import Runner
from mlic_jax.errors import BadFileError
from mlic_jax.model.config import HYPER_CELL, Params

LARGEST_LATENT = 32_000  # a little inside the range of the fixed-point numbers
# From a pass's slice and half, and its flat σ, μ and tables, to each value's half steps from μ.
Choose = Callable[[int, int, ndarray, ndarray, ndarray], ndarray]


def dequantize(steps: ndarray, means: ndarray) -> ndarray:
    """μ plus so many half steps, in fixed point."""
    out = np.empty(steps.shape, np.int32)
    kernels.call("dequantize", steps.size, steps, np.ascontiguousarray(means), out)
    return out


class TileCoder:
    def __init__(self, runner: Runner, prior: Params, coder: str) -> None:
        self._runner = runner
        self._config = runner.config
        self._medians = prior["medians"]
        self._quantizer = quantizer_of(runner.config)
        self._coder = range_coder(
            coder, model_tables(self._config.distribution, prior, bool(self._quantizer.odd_tables))
        )

    def z_symbols_of(self, y: ndarray) -> ndarray:
        z = np.nan_to_num(self._runner.side_information(y) - self._medians)
        return np.rint(z.clip(-LARGEST_LATENT, LARGEST_LATENT)).astype(np.int32)

    def encode(self, y: ndarray, z_symbols: ndarray) -> tuple[Tile, ndarray]:
        """The coded tile, and its ŷ in fixed point."""
        extent = y.shape[0], y.shape[1]
        symbols = [(self._z_indexes(extent).ravel(), z_symbols.ravel())]

        def choose_and_record(index: int, half: int, scales: ndarray, means: ndarray, indexes: ndarray) -> ndarray:
            values = _flat(halves.take(y[None, ..., self._config.channels_of(index)], half=half), extent, half)
            steps = self._quantizer.choose(values - to_float(means), scales, indexes)
            symbols.append(self._quantizer.symbols(indexes, steps))
            return steps

        y_hat, check = self._rebuild(extent, z_symbols, choose_and_record)
        indexes, values = (np.concatenate(part, dtype=np.int32) for part in zip(*symbols, strict=True))
        return Tile(check, self._coder.encode(indexes, values)), y_hat

    def decode(self, tile: Tile, extent: Extent, tally: ndarray | None = None) -> ndarray:
        """ŷ in fixed point. Each position's bits for y are added to `tally` [h, w]."""
        reader = self._coder.reader(tile.stream)
        z_indexes = self._z_indexes(extent)

        def from_stream(index: int, half: int, scales: ndarray, means: ndarray, indexes: ndarray) -> ndarray:
            steps = self._quantizer.read(reader, indexes)
            if tally is not None:
                bits = self._coder.tables.bits(indexes + self._quantizer.odd_tables * (steps & 1), steps >> 1)
                tally[halves.mask(*extent, half)] += bits.reshape(-1, self._config.slices[index]).sum(axis=1)
            return steps

        y_hat, check = self._rebuild(extent, reader(z_indexes.ravel()).reshape(z_indexes.shape), from_stream)
        if check != tile.check:
            raise BadFileError(
                "the decoded latents are not those that were encoded: the file was altered, "
                "or integer arithmetic is faulty on this backend or the encoder's (try MLIC_COMPILE=never)"
            )
        return y_hat

    def _rebuild(self, extent: Extent, z_symbols: ndarray, choose: Choose) -> tuple[ndarray, int]:
        """ŷ, and a check on it."""

        def code(scale: ndarray, mean: ndarray, *, index: int, half: int) -> ndarray:
            scales, means = _flat(scale, extent, half), _flat(mean, extent, half)
            values = dequantize(choose(index, half, scales, means, scale_indexes(scales)), means)
            if values.size == mean.size:
                return values.reshape(mean.shape)
            packed = np.zeros(mean.shape, np.int32)
            packed[_inside(mean, extent, half)] = values.reshape(-1, mean.shape[3])
            return packed

        z_steps = 2 * z_symbols.clip(-(1 << 17), 1 << 17)
        z_hat = dequantize(z_steps, np.broadcast_to(to_fixed(self._medians), z_steps.shape))
        y_hat = np.ascontiguousarray(self._runner.rebuild(extent, z_hat, code), "<i4")
        return y_hat, zlib.crc32(y_hat.data) & 0xFFFF

    def _z_indexes(self, extent: Extent) -> ndarray:
        shape = (*(ceil_div(side, HYPER_CELL) for side in extent), self._config.channels)
        return np.broadcast_to(SCALE_COUNT + np.arange(shape[2], dtype=np.int32), shape)


def _inside(packed: ndarray, extent: Extent, half: int) -> ndarray:
    """[1, h, w]: which positions of a packed half are the tile's, and not padding."""
    rows, pairs = np.ogrid[: packed.shape[1], : packed.shape[2]]
    return ((rows < extent[0]) & (2 * pairs + (rows + half) % 2 < extent[1]))[None]


def _flat(packed: ndarray, extent: Extent, half: int) -> ndarray:
    is_full = (packed.shape[1], 2 * packed.shape[2]) == extent
    return (packed if is_full else packed[_inside(packed, extent, half)]).ravel()
