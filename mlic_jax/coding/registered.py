"""A registered model as a picture codec. A large picture is cut into tiles that overlap, and fade into each other."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import File
from mlic_jax.coding.picture import PictureCoder
from mlic_jax.coding.targets import Compress
from mlic_jax.derived.codec import Machines
from mlic_jax.engine import boxes, programs, workload
from mlic_jax.engine.boxes import OVERLAP, Box
from mlic_jax.errors import BadFileError
from mlic_jax.forward.estimate import estimate
from mlic_jax.forward.registry import RegisteredConfig
from mlic_jax.weights.tensors import Model

_FADE = (np.arange(OVERLAP, dtype=np.float32)[:, None, None] + 0.5) / OVERLAP


class ForwardCoder(PictureCoder):
    config: RegisteredConfig

    def __init__(self, model: Model, coder: str = "lax", portable: bool = True) -> None:
        super().__init__(model)
        self._machines = Machines(self.config.forward, model.params, coder)
        self._estimate = programs.Program(functools.partial(estimate, self.config.forward), lambda _, x: x.shape)
        self._placed = programs.per_device(functools.partial(programs.put, model.params))

    def check(self) -> None:
        """Refuses a model that cannot be decoded."""
        self._machines.at((boxes.round_up(64, self.config.multiple),) * 2 + (3,))

    def _tiling(self, rgb: np.ndarray) -> boxes.Extent:
        height, width = (boxes.even_side(side, self.config.tile, self.config.multiple) for side in rgb.shape[:2])
        return height, width

    def _over_tiles(self, rgb: np.ndarray, label: str, run: Callable[[np.ndarray], Any]) -> list[tuple[Box, Any]]:
        white = np.float32(255 if rgb.dtype == np.uint8 else 1)
        places = boxes.overlapping(len(rgb), rgb.shape[1], self._tiling(rgb))
        return list(workload.spread(lambda box: (box, run(rgb[None, *box] / white)), places, label, "tile"))

    def compressor(self, empty: File, rgb: np.ndarray) -> Compress:
        return lambda quality, efforts: (0, self._encode(empty, rgb))

    def _encode(self, empty: File, rgb: np.ndarray) -> bytes:
        """Fills a file with uint8 pixels, or floats from 0 to 1."""
        tiles = self._over_tiles(rgb, "encoding", lambda x: self._machines.at(x.shape[1:]).encode(x))
        chunks = {**empty.chunks, "tiling": container.TILING.pack(*self._tiling(rgb))}
        return container.pack(empty._replace(tiles=tuple(tile for _, tile in tiles), chunks=chunks))

    def synthesise(self, file: File, bits: np.ndarray | None) -> np.ndarray:
        if file.quality is not None or "tiling" not in file.chunks or file.chunks.keys() & {"steps", "tuning"}:
            raise BadFileError("the file is malformed: its header does not suit its model")

        def decode(work: tuple[Box, container.Tile]) -> tuple[Box, np.ndarray]:
            box, tile = work
            return box, self._machines.at((*boxes.extent_of(box), 3)).decode(tile)[0]

        decoded = workload.spread(decode, list(zip(file.boxes, file.tiles, strict=True)), "decoding", "tile")
        return _joined(decoded, (file.height, file.width, 3), bool(file.depth))

    def estimate(self, rgb: np.ndarray) -> tuple[np.ndarray, float]:
        """The pixels and the bits, with no file."""
        results = self._over_tiles(rgb, "estimating", lambda x: jax.device_get(self._estimate(self._placed(), x)))
        pixels = _joined(((box, x_hat[0]) for box, (x_hat, _) in results), rgb.shape, deep=False)
        return pixels, sum(float(bits[0]) for _, (_, bits) in results)


def _joined(tiles: Iterator[tuple[Box, np.ndarray]], shape: tuple[int, ...], deep: bool) -> np.ndarray:
    """As uint8, or if `deep` as floats from 0 to 1. Tiles fade into a strip, and strips into the picture."""
    result, dtype = None, np.float32 if deep else np.uint8
    for rows, some in itertools.groupby(tiles, lambda tile: tile[0][0]):
        strip = np.zeros((rows.stop - rows.start, *shape[1:]), dtype)
        for (_, columns), x_hat in some:
            pixels = np.nan_to_num(x_hat).clip(0, 1)
            _fade_in(strip.swapaxes(0, 1), (pixels if deep else np.rint(pixels * 255)).swapaxes(0, 1), columns)
        if result is None:  # only once tiles have passed their checks
            result = np.zeros(shape, dtype)
        _fade_in(result, strip, rows)
    assert result is not None
    return result


def _fade_in(whole: np.ndarray, part: np.ndarray, span: slice) -> None:
    """Along the first axis."""
    before = whole[span][:OVERLAP].copy()
    whole[span] = part
    if span.start:
        mixed = before * _FADE[::-1] + part[:OVERLAP] * _FADE
        whole[span][:OVERLAP] = np.rint(mixed) if whole.dtype == np.uint8 else mixed
