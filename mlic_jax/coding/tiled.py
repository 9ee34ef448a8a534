"""A whole latent through MEM++'s integer path, tile by tile."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mlic_jax.bitstream.container import Tile
from mlic_jax.coding.tile import LARGEST_LATENT, TileCoder
from mlic_jax.engine import boxes
from mlic_jax.engine.runner import Runner
from mlic_jax.errors import MlicError
from mlic_jax.model.config import Params
from mlic_jax.runtime import forks, workload


class TiledCoder:
    def __init__(self, runner: Runner, prior: Params, coder: str = "lax") -> None:
        self._tile_coder = TileCoder(runner, prior, coder)
        self._channels = runner.config.latent_channels

    def side_symbols(self, y: np.ndarray) -> list[np.ndarray]:
        """Of z, for each tile."""
        _check_range(y)
        tiles = [y[box] for box in boxes.tiles(*y.shape[:2])]
        return list(workload.spread(self._tile_coder.z_symbols_of, tiles, "summarising", "tile"))

    def encode(self, y: np.ndarray, sides: Sequence[np.ndarray], y_hat: np.ndarray | None = None) -> tuple[Tile, ...]:
        """Fills `y_hat`, if it is given."""
        _check_range(y)

        def encode(work: tuple[boxes.Box, np.ndarray]) -> Tile:
            box, z_symbols = work
            return self._tile_coder.encode(y[box], z_symbols, None if y_hat is None else y_hat[box])

        work = list(zip(boxes.tiles(*y.shape[:2]), sides, strict=True))
        return tuple(workload.spread(encode, work, "encoding", "tile"))

    def encode_each(self, cells: boxes.Extent, y_of: Callable[[boxes.Box], np.ndarray]) -> tuple[Tile, ...]:
        """Asks for y a tile at a time, so that it is never held whole."""

        def encode(box: boxes.Box) -> Tile:
            _check_range(y := y_of(box))
            return self._tile_coder.encode(y, self._tile_coder.z_symbols_of(y))

        return tuple(workload.spread(encode, boxes.tiles(*cells), "encoding", "tile"))

    def decode(self, cells: boxes.Extent, tiles: Sequence[Tile], bits: np.ndarray | None = None) -> np.ndarray:
        """Returns ŷ. Each cell's bits are added to `bits`, if it is given."""
        y_hat = forks.cached(lambda: np.empty((*cells, self._channels), np.float32))
        list(self.decode_each(cells, tiles, bits, lambda box: y_hat()[box]))
        return y_hat()

    def decode_each(
        self,
        cells: boxes.Extent,
        tiles: Sequence[Tile],
        bits: np.ndarray | None = None,
        place: Callable[[boxes.Box], np.ndarray] | None = None,
    ) -> Iterator[tuple[boxes.Box, np.ndarray]]:
        """Yields each tile's box and its ŷ, row by row. `place` gives the array for a sound tile's ŷ."""

        def decode(work: tuple[boxes.Box, Tile]) -> tuple[boxes.Box, np.ndarray]:
            box, tile = work
            bit_map = None if bits is None else bits[box]
            own_place = functools.partial(place, box) if place else None
            return box, self._tile_coder.decode(tile, boxes.extent_of(box), bit_map, own_place)

        return workload.spread(decode, list(zip(boxes.tiles(*cells), tiles, strict=True)), "decoding", "tile")


def _check_range(y: np.ndarray) -> None:
    if not -LARGEST_LATENT <= y.min() <= y.max() <= LARGEST_LATENT:
        raise MlicError(f"the latent holds NaN or values past ±{LARGEST_LATENT:,}; are the encoder's weights sound?")
