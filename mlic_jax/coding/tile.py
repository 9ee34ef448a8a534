"""One tile of y, to a stream and back.

The stream holds z, then each slice's anchors and non-anchors. Within each, positions go row by row
and channels run fastest, before a trellis reorders them.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlic_jax.bitstream.coders import RangeCoder
from mlic_jax.bitstream.container import Tile
from mlic_jax.bitstream.passes import Rounded, Trellised
from mlic_jax.bitstream.tables import SCALE_COUNT, WIDE_INDEX, scale_indexes
from mlic_jax.engine import exact
from mlic_jax.engine.boxes import Extent, ceil_div
from mlic_jax.engine.entropy import EntropyRunner, dequantize
from mlic_jax.errors import BadFileError
from mlic_jax.model import trellis
from mlic_jax.model.config import HYPER_CELL
from mlic_jax.model.entropy import Prediction
from mlic_jax.ops import checkerboard

LARGEST_LATENT = 32_000  # a little inside the range of the fixed-point numbers


class _Pass(NamedTuple):
    """The symbols to be coded next, as [positions, channels]."""

    rows: np.ndarray
    columns: np.ndarray
    channels: slice
    indexes: np.ndarray
    scales: np.ndarray  # in fixed point
    means: np.ndarray


def within_range(y: np.ndarray) -> bool:
    """False for NaN too."""
    return bool(-LARGEST_LATENT <= y.min() <= y.max() <= LARGEST_LATENT)


def _as_float(fixed: np.ndarray) -> np.ndarray:
    return fixed.astype(np.float32) * np.float32(1 / exact.ONE)


class TileCoder:
    def __init__(self, runner: EntropyRunner, coder: RangeCoder) -> None:
        self._runner, self._coder = runner, coder
        self._odd_tables = SCALE_COUNT + runner.config.channels
        self._order = Trellised(self._odd_tables) if runner.config.trellis else Rounded()

    def z_symbols_of(self, y: np.ndarray) -> np.ndarray:
        z = np.nan_to_num(self._runner.side_information(y))
        return np.rint(z.clip(-LARGEST_LATENT, LARGEST_LATENT)).astype(np.int32)

    def encode(self, y: np.ndarray, z_symbols: np.ndarray) -> tuple[Tile, np.ndarray]:
        """The coded tile and its ŷ."""
        extent = y.shape[0], y.shape[1]
        symbols, config = [(self._z_indexes(extent).ravel(), z_symbols.ravel())], self._runner.config

        def choose_and_record(now: _Pass) -> np.ndarray:
            offsets = y[now.rows, now.columns, now.channels] - _as_float(now.means)
            if config.trellis:
                chosen = trellis.quantize(config, offsets, _as_float(now.scales), now.indexes >= WIDE_INDEX)
            else:
                chosen = np.rint(offsets)
            halves = (2 * chosen).astype(np.int32)
            symbols.append(self._order.symbols(now.indexes.ravel(), halves.ravel()))
            return halves

        y_hat, check = self._rebuild(extent, z_symbols, choose_and_record)
        indexes, values = (np.concatenate(part, dtype=np.int32) for part in zip(*symbols, strict=True))
        return Tile(check, self._coder.encode(indexes, values)), y_hat

    def decode(self, tile: Tile, extent: Extent, tally: np.ndarray | None = None) -> np.ndarray:
        """ŷ. Each position's bits for y are added to `tally` [h, w]."""
        read, z_indexes = self._coder.reader(tile.stream), self._z_indexes(extent)

        def from_stream(now: _Pass) -> np.ndarray:
            indexes = now.indexes.ravel()
            halves = self._order.read(read, indexes)
            if tally is not None:
                bits = self._coder.tables.bits(indexes + self._odd_tables * (halves & 1), halves >> 1)
                tally[now.rows, now.columns] += bits.reshape(now.indexes.shape).sum(axis=1)
            return halves.reshape(now.indexes.shape)

        y_hat, check = self._rebuild(extent, read(z_indexes.ravel()).reshape(z_indexes.shape), from_stream)
        if check != tile.check:
            raise BadFileError(
                "the decoded latents are not those that were encoded: the file was altered, "
                "or integer arithmetic is faulty on this backend or the encoder's (try MLIC_COMPILE=never)"
            )
        return y_hat

    def _rebuild(
        self, extent: Extent, z_symbols: np.ndarray, halves_of: Callable[[_Pass], np.ndarray]
    ) -> tuple[np.ndarray, int]:
        """ŷ as floats, and a check on its exact value. `halves_of` gives each value's half steps from μ."""

        def quantize(index: int, half: int, prediction: Prediction) -> np.ndarray:
            rows, columns = np.nonzero(checkerboard.mask(*extent, half)[..., 0])
            scales, means = (np.asarray(part)[0, rows, columns // 2] for part in prediction)
            channels = self._runner.config.channels_of(index)
            halves = halves_of(_Pass(rows, columns, channels, scale_indexes(scales), scales, means))
            rounded = np.zeros(prediction.mean.shape, np.int32)
            rounded[0, rows, columns // 2] = dequantize(halves, means, exact.FRACTION - 1)
            return rounded

        y_hat = self._runner.rebuild(extent, z_symbols, quantize)
        return _as_float(y_hat), zlib.crc32(np.ascontiguousarray(y_hat, "<i4").data) & 0xFFFF

    def _z_indexes(self, extent: Extent) -> np.ndarray:
        shape = (*(ceil_div(side, HYPER_CELL) for side in extent), self._runner.config.channels)
        return np.broadcast_to(SCALE_COUNT + np.arange(shape[2], dtype=np.int32), shape)
