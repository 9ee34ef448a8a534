"""MLIC++ as a picture codec: g_a and g_s around the latent codec, and the encoder's choice of latents."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import File
from mlic_jax.coding import step_sizes
from mlic_jax.coding.efforts import nearby, schedule_of
from mlic_jax.coding.entropy import EntropyCoder
from mlic_jax.coding.picture import Candidate, PictureCoder, out_of_255
from mlic_jax.coding.targets import Compress
from mlic_jax.derived import probe
from mlic_jax.embedded import EMBEDDED_MODELS, LAPPED_SIZES
from mlic_jax.engine.boxes import Box
from mlic_jax.engine.runner import Runner
from mlic_jax.errors import BadFileError
from mlic_jax.model.config import CELL, DEFAULT_QUALITY
from mlic_jax.runtime import forks
from mlic_jax.weights.store import read_embedded
from mlic_jax.weights.tensors import Model, flatten

_NOT_OF_THE_STREAM = {"lambdas", "metric", *LAPPED_SIZES} - {"light_from"}
_TILES_AT_ONCE = 4  # the most that a decoder holds all the ŷ of
_OVERSHOOT = 4  # steps by which plain white and black are coded past the range, so that clipping makes them exact


class MlicCoder(PictureCoder):
    """MLIC++ on its integer path. Its id covers the transforms too."""

    def __init__(self, model: Model, coder: str = "lax") -> None:
        super().__init__(model, coder)
        embedded = {known.id: known for known in EMBEDDED_MODELS.values()} if self.config.lapped else {}
        self.runner = Runner(*model, embedded.get(self.model_id) if embedded else None)
        self.entropy = EntropyCoder(self.runner, model.params["prior"], coder)
        self._embedded = functools.cache(lambda name: MlicCoder(read_embedded(name), coder))

    def decoder_of(self, file: container.File) -> PictureCoder:
        """Each embedded model reads the files of all."""
        names = {known.id: name for name, known in EMBEDDED_MODELS.items()}
        if file.model.hex() != self.model_id and {file.model.hex(), self.model_id} <= names.keys():
            return self._embedded(names[file.model.hex()])
        return super().decoder_of(file)

    def entropy_model(self) -> dict[str, Any]:
        table = self.model.architecture.to_table()
        settings = {key: value for key, value in table.items() if key not in _NOT_OF_THE_STREAM}
        settings |= {"transforms": self.config.lapped, "trellis": bool(self.config.trellis)}
        weights = flatten({name: self.model.params[name] for name in ("h_s", "mem", "prior")})
        return {f"model.{key}": value for key, value in settings.items()} | weights

    @forks.cached_property
    def _probe(self) -> probe.Summary:
        """Sums up what g_s computes. A file holds that if g_s has no plan, since the model id does not cover code."""
        y_hat = probe.pattern((4, 4, self.config.latent_channels))
        return probe.summary([self.runner.unclipped(y_hat, DEFAULT_QUALITY)])

    def _check(self, file: File) -> None:
        if (file.quality is not None) != self.config.variable_rate or file.chunks.keys() & {"tiling", "device"}:
            raise BadFileError("the file is malformed: its quality or its tiles do not suit its model")
        if "probe" in file.chunks and not probe.matches(file.chunks["probe"], self._probe):
            raise BadFileError(probe.DIFFERS)

    def decode_latents(self, file: File, bits: np.ndarray | None = None) -> np.ndarray:
        """Returns ŷ. Each cell's bits are added to `bits`, if it is given."""
        self._check(file)
        return self.entropy.decode(file.cells, file.tiles, bits)

    def rgb(self, file: File, y_hat: np.ndarray) -> np.ndarray:
        """Returns the pixels for a file's ŷ, which it may change in place."""
        if uneven := step_sizes.read(self.config, file):
            y_hat = uneven.apply(y_hat, 1)
        return self._pixels(file, y_hat)[: file.height, : file.width]

    def _pixels(self, file: File, y_hat: np.ndarray, box: Box | None = None) -> np.ndarray:
        quality = DEFAULT_QUALITY if file.quality is None else file.quality
        return self.runner.synthesise(y_hat, quality, bool(file.depth), box)

    def synthesise(self, file: File, bits: np.ndarray | None) -> np.ndarray:
        """ŷ takes four times the memory of its pixels, so a large picture's is held for one row of tiles at a time."""
        if len(file.tiles) <= _TILES_AT_ONCE or (halo := self.runner.halo("g_s")) is None:
            return self.rgb(file, self.decode_latents(file, bits))
        self._check(file)
        uneven = step_sizes.read(self.config, file)
        height, width = file.cells
        bands, done = [], 0  # the pixels so far, and their rows of cells
        y_hat, top = np.empty((0, width, self.config.latent_channels), np.float32), 0  # ŷ from that row on
        for (rows, columns), tile in self.entropy.decode_each(file.cells, file.tiles, bits):
            if columns.start == 0:
                y_hat = np.pad(y_hat, ((0, len(tile)), (0, 0), (0, 0)), "empty")
            y_hat[rows.start - top :, columns] = uneven.within((rows, columns)).apply(tile, 1) if uneven else tile
            ready = height if rows.stop == height else rows.stop - halo
            if columns.stop == width and ready > done:
                bands.append(self._pixels(file, y_hat, (slice(done - top, ready - top), slice(0, width))))
                done, spent = ready, max(ready - halo - top, 0)
                y_hat, top = y_hat[spent:].copy(), top + spent
        return np.concatenate([band[:, : file.width] for band in bands])[: file.height]

    def compressor(self, empty: File, rgb: np.ndarray) -> Compress:
        if "g_s" not in self.runner.plans.networks:
            summary = probe.pack(self._probe, self.runner.synthesis_is_narrow())
            empty = empty._replace(chunks={**empty.chunks, "probe": summary})
        plain = _plain_cells(rgb) if self.config.trellis and self.config.lapped else None
        return lambda quality, efforts: self.best(
            rgb, self._candidates(self.at_quality(empty, quality), rgb, plain, efforts)
        )

    def _candidates(
        self, empty: File, rgb: np.ndarray, plain: np.ndarray | None, efforts: Sequence[int]
    ) -> Iterator[Candidate]:
        """Yields a file for each effort, or several where a trellis makes each try a fresh draw."""
        quality = DEFAULT_QUALITY if empty.quality is None else empty.quality
        if uneven := step_sizes.read(self.config, empty):
            efforts = efforts[-1:]  # uneven steps give up plain error on purpose, so scoring by that would mislead
        is_compared = len(efforts) > 1

        def analysed(tile: Box | None = None) -> np.ndarray:
            y, box = self.runner.analyse(rgb, quality, tile), tile or (slice(None),)
            if uneven:
                uneven.within(box).apply(y, -1)
            if plain is not None:
                y[..., 0] += _OVERSHOOT * plain[box]
            return y

        def latents(effort: int) -> Iterator[np.ndarray]:
            if not (schedule := schedule_of(self.config, effort)):
                return iter([y])
            with forks.importing():
                from mlic_jax.coding.descent import descend

            better = descend(self.model, self.runner, out_of_255(rgb), y, z_symbols, quality, schedule, uneven)
            if plain is not None:
                better[plain != 0, :3] = y[plain != 0, :3]  # a descent would give the overshoot up
            return nearby(better, schedule.tries if is_compared else 1)

        def coded(effort: int, latent: np.ndarray) -> Candidate:
            y_hat = np.empty_like(y) if is_compared else None
            file = empty._replace(tiles=self.entropy.encode(latent, z_symbols, y_hat))
            return Candidate(effort, file, None if y_hat is None else functools.partial(self.rgb, file, y_hat))

        if list(efforts) == [0] and "g_a" in self.runner.plans.networks:  # then y need never be held whole
            yield Candidate(0, empty._replace(tiles=self.entropy.encode_each(empty.cells, analysed)), None)
            return
        y = analysed()
        z_symbols = self.entropy.z_symbols(y)
        yield from (coded(effort, latent) for effort in efforts for latent in latents(effort))


def _plain_cells(rgb: np.ndarray) -> np.ndarray:
    """Returns 1 for a cell that is all white, -1 for all black, and otherwise 0."""
    rows, columns = (np.arange(0, side, CELL) for side in rgb.shape[:2])
    least, most = (
        fold.reduceat(np.array([fold.reduce(rgb[top : top + CELL]) for top in rows]), columns, axis=1)
        for fold in (np.minimum, np.maximum)
    )
    return (out_of_255(least.min(axis=2)) == 255).astype(np.float32) - (most.max(axis=2) == 0)
