"""A model's networks on pictures and tiles of any size, on whichever back end `MLIC_COMPILE` picks."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from mlic_jax.embedded import Embedded
from mlic_jax.engine import boxes, graph, native, pieces, plan_cache, regions
from mlic_jax.engine.boxes import Box, Extent
from mlic_jax.engine.pixels import as_pixels
from mlic_jax.engine.plan import EXACT
from mlic_jax.model.config import CELL, HYPER_CELL, ModelConfig, Params, gain_at
from mlic_jax.runtime import backend, forks, workload

Code = Callable[..., None]  # from flat σ and μ, fills flat ŷ, for the pass that its `index` and `half` name
_SCALES = {"g_a": (CELL, 1), "g_s": (1, CELL)}  # the positions along a cell's side, going in and coming out
# The most numbers in the widest tensor of a piece with its halo, and of a picture that is not cut. An arena holds about
# two and a half such tensors, and each thread that works on a piece has one.
_PIECE_NUMBERS, _WHOLE_NUMBERS = 15_000_000, 19_000_000
_XLA_PIECE = 64  # cells along a piece's side on XLA, where a halo does not shrink


class Runner:
    """Runs one model's five networks.

    `embedded` says which embedded model it is, if any. Their plans ship with them, and they start no accelerator.
    """

    def __init__(self, config: ModelConfig, params: Params, embedded: Embedded | None = None) -> None:
        self.config = config
        self.plans = (embedded and plan_cache.shipped(embedded)) or plan_cache.traced(config)
        self._params = params
        self._embedded = embedded
        self._graph = forks.cached(lambda name: graph.build(self.plans, name, params))
        self._prepared = forks.cached(self._prepare)
        self.halo = functools.cache(self._halo)

    def _compiles(self, name: str) -> bool:
        """An accelerator gets h_s and MEM++ only on request, since one wrong bit there makes a file undecodable."""
        return (backend.setting() if self._embedded or name in EXACT else backend.mode()) == "always"

    def _prepare(self, name: str, compiles: bool) -> Any:
        if not compiles:
            return native.scheduler(self._graph(name), name in EXACT)
        with forks.importing():
            from mlic_jax.engine import xla

        if name in self.plans.networks:
            return xla.Network(self.plans, name, self._params)
        return xla.Whole(self.config, name, self._params)

    def _halo(self, name: str) -> int | None:
        """Returns the halo that g_a or g_s needs, in cells; or None if it has no plan, and may look anywhere."""
        return regions.halo(self._graph(name), *_SCALES[name]) if name in self.plans.networks else None

    def _run(
        self,
        name: str,
        x: ndarray,
        cells: Extent,
        canvas: Extent,
        finish: Callable[[ndarray], Any],
        wanted: Box | None = None,
        gain: float = 1,
        code: Code | None = None,
    ) -> Any:
        """Runs a network on x [h, w, c], which covers `cells`, and hands the `wanted` positions to `finish`."""
        if name not in self.plans.networks:
            return finish(self._prepared(name, True)(_as_floats(x), gain)[wanted or ...])
        if self._compiles(name):
            return finish(self._prepared(name, True)(_as_floats(x), cells, canvas, gain, code)[wanted or ...])
        ranges = wanted and tuple(range(span.start, span.stop) for span in wanted)
        schedule = self._prepared(name, False)(x.shape[:2], ranges, gain)
        return schedule.run(functools.partial(_as_floats, x), finish, code)

    def analyse(self, rgb: ndarray, quality: float, tile: Box | None = None) -> ndarray:
        """Runs g_a on uint8 pixels, or floats from 0 to 1. Returns y, or one tile of it with the same bits."""
        cells = boxes.ceil_div(rgb.shape[0], CELL), boxes.ceil_div(rgb.shape[1], CELL)
        y = np.empty((*(boxes.extent_of(tile) if tile else cells), self.config.latent_channels), np.float32)
        return self._transform("g_a", rgb, cells, [tile] if tile else boxes.tiles(*cells), quality, np.copyto, y)

    def synthesise(self, y_hat: ndarray, quality: float, deep: bool = False, box: Box | None = None) -> ndarray:
        """Runs g_s. Returns the pixels of all cells or of a box, as uint8, or if `deep` as float32 from 0 to 1."""
        cells = y_hat.shape[0], y_hat.shape[1]
        box = box or boxes.whole(cells)
        rgb = np.empty((*boxes.extent_of(boxes.scaled(box, CELL)), 3), np.float32 if deep else np.uint8)
        return self._transform(
            "g_s", y_hat, cells, [box], quality, lambda to, x_hat: np.copyto(to, as_pixels(x_hat, deep)), rgb
        )

    def _transform(
        self, name: str, x: ndarray, cells: Extent, parts: list[Box], quality: float, store: Any, out: ndarray
    ) -> ndarray:
        """Fills `out`, which starts where the first of the `parts` does, piece by piece."""
        before, after = _SCALES[name]
        if (halo := self.halo(name)) is None:
            core = slice(parts[0][0].start, parts[-1][0].stop), slice(parts[0][1].start, parts[-1][1].stop)
            work = [pieces.Piece(core, boxes.whole(cells), core, cells)]
        else:
            work = []
            for part in parts:
                work += pieces.overlapping(cells, self._piece_side(name, cells, part, halo), halo, part)

        def run(piece: pieces.Piece) -> None:
            seen = _extended(x[boxes.scaled(piece.seen, before)], before)
            finish = functools.partial(store, out[boxes.scaled(boxes.within(piece.core, parts[0]), after)])
            wanted = boxes.scaled(piece.inner, after)
            self._run(
                name, seen, boxes.extent_of(piece.seen), piece.canvas, finish, wanted, gain_at(self.config, quality)
            )

        list(workload.spread(run, work, "analysing" if name == "g_a" else "synthesising"))
        return out

    def _piece_side(self, name: str, cells: Extent, part: Box, halo: int) -> int:
        if self._compiles(name):
            return _XLA_PIECE
        widest = regions.widest(self._graph(name), _SCALES[name][0])
        if widest * math.prod(cells) <= _WHOLE_NUMBERS:
            return max(cells)
        return pieces.largest_side(boxes.extent_of(part), halo, _PIECE_NUMBERS // widest)

    def unclipped(self, y_hat: ndarray, quality: float) -> ndarray:
        """Runs g_s on a few cells, and returns x̂ unclipped."""
        cells = y_hat.shape[0], y_hat.shape[1]
        return self._run("g_s", y_hat, cells, pieces.canvas_for(cells), np.array, gain=gain_at(self.config, quality))

    def synthesis_is_narrow(self) -> bool:
        """Returns whether g_s computes in floats of 16 bits anywhere, which machines round far less alike."""
        return "g_s" not in self.plans.networks and self._prepared("g_s", True).is_narrow

    def side_information(self, y: ndarray) -> ndarray:
        """Runs h_a on one tile."""
        y = _extended(y, HYPER_CELL)
        return self._run("h_a", y, (y.shape[0], y.shape[1]), pieces.canvas_for(y.shape[:2]), np.array)

    def hyper(self, extent: Extent, z_hat: ndarray) -> ndarray:
        """Runs h_s on one tile, in fixed point."""
        cells = z_hat.shape[0] * HYPER_CELL, z_hat.shape[1] * HYPER_CELL
        return self._run("h_s", z_hat, cells, pieces.canvas_for(extent), lambda x: x[: extent[0], : extent[1]].copy())

    def rebuild(self, extent: Extent, z_hat: ndarray, code: Code, finish: Callable[[ndarray], Any]) -> Any:
        """Runs h_s and MEM++ on one tile.

        Returns what `finish` makes of ŷ, which is in fixed point and only lent to it.
        """
        return self._run("mem", self.hyper(extent, z_hat), extent, pieces.canvas_for(extent), finish, code=code)


def _extended(x: ndarray, multiple: int) -> ndarray:
    """Repeats the last row and column."""
    rows, columns = (-side % multiple for side in x.shape[:2])
    return np.pad(x, ((0, rows), (0, columns), (0, 0)), "edge") if rows or columns else x


def _as_floats(x: ndarray, out: Any = None) -> ndarray:
    """Takes uint8 pixels to floats from 0 to 1, and leaves other numbers as they are."""
    return np.divide(x, np.float32(255), out, dtype=np.float32) if x.dtype == np.uint8 else np.positive(x, out)
