"""A whole latent through MEM++'s integer path, tile by tile."""

from collections.abc import Sequence

import numpy as np

from mlic_jax.bitstream.container import Tile
from mlic_jax.coding.tile import LARGEST_LATENT, TileCoder
from mlic_jax.engine import boxes, workload
from mlic_jax.engine.fixed_point import to_float
from mlic_jax.engine.runner import Runner
from mlic_jax.errors import MlicError
from mlic_jax.model.config import Params


class TiledCoder:
    def __init__(self, runner: Runner, prior: Params, coder: str = "lax") -> None:
        self._tile_coder = TileCoder(runner, prior, coder)

    def side_symbols(self, y: np.ndarray) -> list[np.ndarray]:
        """Of z, for each tile."""
        _check_range(y)
        tiles = [y[box] for box in boxes.tiles(*y.shape[:2])]
        return list(workload.spread(self._tile_coder.z_symbols_of, tiles, "summarising", "tile"))

    def encode(self, y: np.ndarray, sides: Sequence[np.ndarray], y_hat: np.ndarray | None = None) -> tuple[Tile, ...]:
        """Fills `y_hat`, if it is given."""
        _check_range(y)

        def encode(work: tuple[boxes.Box, np.ndarray]) -> Tile:
            tile, part = self._tile_coder.encode(y[work[0]], work[1])
            if y_hat is not None:
                y_hat[work[0]] = to_float(part)
            return tile

        return tuple(
            workload.spread(encode, list(zip(boxes.tiles(*y.shape[:2]), sides, strict=True)), "encoding", "tile")
        )

    def decode(self, cells: boxes.Extent, tiles: Sequence[Tile], bits: np.ndarray | None = None) -> np.ndarray:
        """Each cell's bits are added to `bits`, if it is given."""

        def decode(work: tuple[boxes.Box, Tile]) -> tuple[boxes.Box, np.ndarray]:
            box, tile = work
            return box, to_float(
                self._tile_coder.decode(tile, boxes.extent_of(box), None if bits is None else bits[box])
            )

        y_hat = None
        for box, part in workload.spread(
            decode, list(zip(boxes.tiles(*cells), tiles, strict=True)), "decoding", "tile"
        ):
            if len(tiles) == 1:
                return part
            if y_hat is None:  # only once a tile has passed its check
                y_hat = np.empty((*cells, part.shape[2]), np.float32)
            y_hat[box] = part
        assert y_hat is not None
        return y_hat


def _check_range(y: np.ndarray) -> None:
    if not -LARGEST_LATENT <= y.min() <= y.max() <= LARGEST_LATENT:
        raise MlicError(f"the latent holds NaN or values past ±{LARGEST_LATENT:,}; are the encoder's weights sound?")
