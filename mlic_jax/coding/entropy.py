"""MEM++'s integer path: a whole latent to streams and back.

y is cut into tiles, which are coded independently, and so side by side. For each tile:

    y ─► h_a ─► z ─► round ─► h_s ─► Φh ─► MEM++ ─► σ and μ for a pass ─► quantiser ─► range coder
                                            ▲                                 │
                                            └──────────── ŷ so far ───────────┘

A tile's stream holds z, then each slice's anchors and non-anchors. Within each, positions go row by row
and channels run fastest, before a trellis reorders them.
"""

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from numpy import ndarray

from mlic_jax.bitstream.coders import range_coder
from mlic_jax.bitstream.container import Tile
from mlic_jax.bitstream.quantizers import quantizer_of
from mlic_jax.bitstream.tables import SCALE_COUNT, model_tables, scale_indexes
from mlic_jax.engine import boxes, kernels
from mlic_jax.engine.boxes import Box, Extent, ceil_div, half_mask
from mlic_jax.engine.fixed_point import to_fixed, to_float
from mlic_jax.engine.runner import Runner
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.model.config import HYPER_CELL, Params
from mlic_jax.runtime import forks, workload

T = TypeVar("T")
LARGEST_LATENT = 32_000  # a little inside the range of the fixed-point numbers
# From a pass's slice and half, and its flat σ, μ and tables, to each value's half steps from μ.
Choose = Callable[[int, int, ndarray, ndarray, ndarray], ndarray]


class EntropyCoder:
    def __init__(self, runner: Runner, prior: Params, coder: str = "lax") -> None:
        self._runner = runner
        self._config = runner.config
        self._medians = prior["medians"]
        self._quantizer = quantizer_of(runner.config)
        self._coder = range_coder(
            coder, model_tables(self._config.distribution, prior, bool(self._quantizer.odd_tables))
        )

    def z_symbols(self, y: ndarray) -> list[ndarray]:
        """Returns the symbols of z for each tile."""
        _check_range(y)
        tiles = [y[box] for box in boxes.tiles(*y.shape[:2])]
        return list(workload.spread(self._tile_z_symbols, tiles, "summarising", "tile"))

    def encode(self, y: ndarray, z_symbols: Sequence[ndarray], y_hat: ndarray | None = None) -> tuple[Tile, ...]:
        """Fills `y_hat`, if it is given."""
        _check_range(y)

        def encode(work: tuple[Box, ndarray]) -> Tile:
            box, own_z_symbols = work
            return self._encode_tile(y[box], own_z_symbols, None if y_hat is None else y_hat[box])

        work = list(zip(boxes.tiles(*y.shape[:2]), z_symbols, strict=True))
        return tuple(workload.spread(encode, work, "encoding", "tile"))

    def encode_each(self, cells: Extent, y_of: Callable[[Box], ndarray]) -> tuple[Tile, ...]:
        """Asks for y a tile at a time, so that it is never held whole."""

        def encode(box: Box) -> Tile:
            _check_range(y := y_of(box))
            return self._encode_tile(y, self._tile_z_symbols(y))

        return tuple(workload.spread(encode, boxes.tiles(*cells), "encoding", "tile"))

    def decode(self, cells: Extent, tiles: Sequence[Tile], bits: ndarray | None = None) -> ndarray:
        """Returns ŷ. Each cell's bits are added to `bits`, if it is given."""
        y_hat = forks.cached(lambda: np.empty((*cells, self._config.latent_channels), np.float32))
        list(self.decode_each(cells, tiles, bits, lambda box: y_hat()[box]))
        return y_hat()

    def decode_each(
        self,
        cells: Extent,
        tiles: Sequence[Tile],
        bits: ndarray | None = None,
        place: Callable[[Box], ndarray] | None = None,
    ) -> Iterator[tuple[Box, ndarray]]:
        """Yields each tile's box and its ŷ, row by row. `place` gives the array for a sound tile's ŷ."""

        def decode(work: tuple[Box, Tile]) -> tuple[Box, ndarray]:
            box, tile = work
            bit_map = None if bits is None else bits[box]
            own_place = functools.partial(place, box) if place else None
            return box, self._decode_tile(tile, boxes.extent_of(box), bit_map, own_place)

        return workload.spread(decode, list(zip(boxes.tiles(*cells), tiles, strict=True)), "decoding", "tile")

    def _tile_z_symbols(self, y: ndarray) -> ndarray:
        z = np.nan_to_num(self._runner.side_information(y) - self._medians)
        return np.rint(z.clip(-LARGEST_LATENT, LARGEST_LATENT)).astype(np.int32)

    def _encode_tile(self, y: ndarray, z_symbols: ndarray, y_hat: ndarray | None = None) -> Tile:
        """Fills `y_hat`, if it is given."""
        extent = y.shape[0], y.shape[1]
        symbols = [(self._z_indexes(extent).ravel(), z_symbols.ravel())]
        positions = [half_mask(extent, half).nonzero() for half in (0, 1)]

        def choose_and_record(index: int, half: int, scales: ndarray, means: ndarray, indexes: ndarray) -> ndarray:
            offsets = y[*positions[half], self._config.channels_of(index)].ravel()
            offsets -= to_float(means)
            half_steps = self._quantizer.choose(offsets, scales, indexes)
            symbols.append(self._quantizer.symbols(indexes, half_steps))
            return half_steps

        def finish(fixed: ndarray) -> int:
            if y_hat is not None:
                to_float(fixed, y_hat)
            return _check_of(fixed)

        check = self._rebuild(extent, z_symbols, choose_and_record, finish)
        indexes, values = (np.concatenate(part, dtype=np.int32) for part in zip(*symbols, strict=True))
        return Tile(check, self._coder.encode(indexes, values))

    def _decode_tile(
        self, tile: Tile, extent: Extent, bit_map: ndarray | None = None, place: Callable[[], ndarray] | None = None
    ) -> ndarray:
        """Returns ŷ. Each position's bits for y are added to `bit_map` [h, w].

        `place` gives the array to put ŷ in. It is called only once the tile has passed its check.
        """
        reader = self._coder.reader(tile.stream)
        z_indexes = self._z_indexes(extent)

        def from_stream(index: int, half: int, scales: ndarray, means: ndarray, indexes: ndarray) -> ndarray:
            half_steps = self._quantizer.read(reader, indexes)
            if bit_map is not None:
                bits = self._coder.tables.bits(indexes + self._quantizer.odd_tables * (half_steps & 1), half_steps >> 1)
                bit_map[half_mask(extent, half)] += bits.reshape(-1, self._config.slices[index]).sum(axis=1)
            return half_steps

        def finish(fixed: ndarray) -> ndarray:
            if _check_of(fixed) != tile.check:
                raise BadFileError(
                    "the decoded latents are not those that were encoded: the file was altered, "
                    "or integer arithmetic is faulty on this backend or the encoder's (try MLIC_COMPILE=never)"
                )
            return to_float(fixed, place() if place else None)

        return self._rebuild(extent, reader(z_indexes.ravel()).reshape(z_indexes.shape), from_stream, finish)

    def _rebuild(self, extent: Extent, z_symbols: ndarray, choose: Choose, finish: Callable[[ndarray], T]) -> T:
        """Returns what `finish` makes of ŷ in fixed point."""

        def code(scales: ndarray, means: ndarray, values: ndarray, *, index: int, half: int) -> None:
            kernels.call("dequantize", choose(index, half, scales, means, scale_indexes(scales)), means, values)

        z_half_steps = np.ascontiguousarray(2 * z_symbols.clip(-(1 << 17), 1 << 17))
        z_hat = np.full(z_half_steps.shape, to_fixed(self._medians))
        kernels.call("dequantize", z_half_steps, z_hat, z_hat)
        return self._runner.rebuild(extent, z_hat, code, finish)

    def _z_indexes(self, extent: Extent) -> ndarray:
        shape = (*(ceil_div(side, HYPER_CELL) for side in extent), self._config.channels)
        return np.broadcast_to(SCALE_COUNT + np.arange(shape[2], dtype=np.int32), shape)


def _check_of(fixed: ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(fixed, "<i4").data) & 0xFFFF


def _check_range(y: ndarray) -> None:
    if not -LARGEST_LATENT <= y.min() <= y.max() <= LARGEST_LATENT:
        raise MlicError(f"the latent holds NaN or values past ±{LARGEST_LATENT:,}; are the encoder's weights sound?")
