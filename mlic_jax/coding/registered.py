"""A registered model as a picture codec. A large picture is cut into tiles that overlap, and fade into each other."""

import decimal
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import QUALITY_STEPS, File
from mlic_jax.coding.efforts import EFFORTS
from mlic_jax.coding.picture import Candidate, PictureCoder
from mlic_jax.coding.registered_descent import Descent
from mlic_jax.coding.targets import Compress
from mlic_jax.derived import audit, probe
from mlic_jax.derived.bit_map import BitMap
from mlic_jax.derived.executor import Executor
from mlic_jax.derived.traces import Given, TraceCache
from mlic_jax.engine import boxes
from mlic_jax.engine.boxes import OVERLAP, Box
from mlic_jax.engine.pixels import as_pixels
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.forward import calls
from mlic_jax.forward.config import RegisteredConfig
from mlic_jax.forward.estimate import estimate
from mlic_jax.model.config import CELL, DEFAULT_QUALITY, TRAINED_QUALITIES
from mlic_jax.runtime import forks, programs, workload
from mlic_jax.ssim import MS_SSIM_MIN_SIDE
from mlic_jax.weights.tensors import Model

_FADE = (np.arange(OVERLAP, dtype=np.float32)[:, None, None] + 0.5) / OVERLAP
_PROBE_SIDE = 128  # part of the format
_USUAL_TILE = 2048


def exact_lambda(lambdas: Sequence[float], quality: float) -> np.float32:
    """Returns the λ that a file's quality stands for.

    Decimal arithmetic is the same everywhere, as the C library's is not.
    """
    first, last = TRAINED_QUALITIES
    with decimal.localcontext(decimal.Context(prec=28, rounding=decimal.ROUND_HALF_EVEN, traps=[])):
        low = decimal.Decimal(lambdas[0])
        high = decimal.Decimal(lambdas[-1])
        share = (decimal.Decimal(round(quality * QUALITY_STEPS)) / QUALITY_STEPS - first) / (last - first)
        return np.float32(float(low * ((high / low).ln() * share).exp()))


class RegisteredCoder(PictureCoder):
    """The coder of a registered model. It reads portable and on-device files, and `portable` says which it writes."""

    config: RegisteredConfig

    def __init__(self, model: Model, coder: str = "lax", portable: bool = True) -> None:
        super().__init__(model, coder)
        self.config.require_pictures()
        forward = self.config.forward
        self._portable = portable
        self._checked = forks.cached(lambda: audit.check(self.config, rates=False))
        self._traces = TraceCache(forward, model.params, coder, owner=self.config.adapter.model)
        self._placed = programs.per_device(functools.partial(programs.put, model.params))
        self._estimate = programs.Program(lambda params, x, lmbda: estimate(forward, params, x, given=lmbda))
        self._descent = Descent(forward, self.config.metric, self._placed)

    @forks.cached_property
    def _rounded(self) -> "RegisteredCoder":
        """Releases before 0.5.0 rounded a model's whole numbers to float32, and their files need them so."""
        params = jax.tree.map(lambda x: np.asarray(x, np.float32), self.model.params)
        return RegisteredCoder(self.model._replace(params=params), self.range_coder)

    @forks.cached_property
    def _at_one_rate(self) -> PictureCoder:
        """Releases before 0.5.0 ran a variable-rate `MLICPlusPlus` at quality 4, and wrote fixed-rate files.

        One λ leaves the module's own config as it is, so the same weights fit.
        """
        return self._with_lambdas(self.config.lambdas[:1])

    def decoder_of(self, file: File) -> PictureCoder:
        if file.model.hex() != self.model_id and file.model.hex() == self._rounded.model_id:
            return self._rounded
        may_be_old = file.quality is None and self.config.variable_rate and self.config.adapter.holds_lambdas
        if may_be_old and file.model.hex() == self._at_one_rate.model_id:
            return self._at_one_rate
        return super().decoder_of(file)

    def check(self) -> None:
        """Refuses a model that cannot be decoded."""
        self._checked()
        self._probed(self._portable)

    def entropy_model(self) -> dict[str, Any]:
        """Its weights are those that lead to a distribution. A change in its code is found by the stream's checksum."""
        plan = self._probed(self._portable).plan
        nodes = [plan.graph.nodes[index] for index in plan.exact]
        read = {value for node in nodes for value in node.inputs} | {v for call in plan.calls for v in call.inputs[1:]}
        leaves = zip(plan.weights, jax.tree.leaves_with_path(self.model.params), strict=True)
        weights = {"/".join(key.key for key in path): leaf for value, (path, leaf) in leaves if value in read}
        return weights | {"`multiple`": self.config.multiple}

    def _lambda(self, quality: float | None) -> np.ndarray:
        return np.array([exact_lambda(self.config.lambdas, DEFAULT_QUALITY if quality is None else quality)])

    def _executor(self, sides: Sequence[int], portable: bool) -> Executor:
        """It is given λ, so one trace serves every quality."""
        return self._traces.executor((*sides, 3), Given(np.zeros(1, np.float32)), portable)

    def _probed(self, portable: bool) -> Executor:
        return self._executor([boxes.round_up(_PROBE_SIDE, self.config.multiple)] * 2, portable)

    def _probe(self, portable: bool, quality: float | None) -> probe.Summary:
        return self._probed(portable).probe(float(self._lambda(quality)[0])).summary

    def _tiling(self, rgb: np.ndarray) -> boxes.Extent:
        height, width = (boxes.even_side(side, self.config.tile, self.config.multiple) for side in rgb.shape[:2])
        return height, width

    def _over_tiles(self, rgb: np.ndarray, label: str, run: Callable[[np.ndarray], Any]) -> list[tuple[Box, Any]]:
        white = np.float32(255 if rgb.dtype == np.uint8 else 1)
        places = boxes.overlapping(len(rgb), rgb.shape[1], self._tiling(rgb))
        return list(workload.spread(lambda box: (box, run(rgb[None, *box] / white)), places, label, "tile"))

    def compressor(self, empty: File, rgb: np.ndarray) -> Compress:
        self._checked()
        chunks = {
            "tiling": container.TILING.pack(*self._tiling(rgb)),
            **({} if self._portable else {"device": programs.device().platform.encode()}),
        }
        empty = empty._replace(chunks={**empty.chunks, **chunks})
        return lambda quality, efforts: self.best(rgb, self._candidates(self.at_quality(empty, quality), rgb, efforts))

    def _candidates(self, empty: File, rgb: np.ndarray, efforts: Sequence[int]) -> Iterator[Candidate]:
        stored = probe.pack(self._probe(self._portable, empty.quality), self._probed(self._portable).narrow)
        kind = "probe" if empty.quality in (None, DEFAULT_QUALITY) else "probe at its quality"
        empty = empty._replace(chunks={**empty.chunks, kind: stored})
        lmbda = self._lambda(empty.quality)
        shortest = min(boxes.extent_of(empty.boxes[-1]))
        if any(efforts) and self.config.metric == "ms-ssim" and shortest < MS_SSIM_MIN_SIDE:
            raise MlicError(f"with an MS-SSIM model, effort needs tiles of at least {MS_SSIM_MIN_SIDE} pixels")
        for effort in efforts:
            tiles = self._over_tiles(rgb, "encoding", functools.partial(self._encode, lmbda, effort))
            file = empty._replace(tiles=tuple(tile for _, tile in tiles))
            yield Candidate(effort, file, functools.partial(self.synthesise, file, None) if len(efforts) > 1 else None)

    def _encode(self, lmbda: np.ndarray, effort: int, x: np.ndarray) -> container.Tile:
        executor = self._executor(x.shape[1:3], self._portable)
        if not (schedule := EFFORTS[effort]) or not executor.plan.calls:
            return executor.encode(x, [lmbda])
        values: list[np.ndarray] = []

        def remember(value: np.ndarray) -> np.ndarray:
            values.append(value.ravel())
            return value

        executor.encode(x, [lmbda], remember)
        better = self._descent(x, lmbda, np.nan_to_num(np.concatenate(values)), schedule)
        parts = iter(np.split(better, np.cumsum([len(value) for value in values])))
        return executor.encode(x, [lmbda], lambda value: next(parts))

    def synthesise(self, file: File, bits: np.ndarray | None) -> np.ndarray:
        suits = (file.quality is not None) == self.config.variable_rate and "tiling" in file.chunks
        if not suits or file.chunks.keys() & {"steps", "tuning"}:
            raise BadFileError("the file is malformed: its header does not suit its model")
        work = list(zip(file.boxes, file.tiles, strict=True))
        if (side := max(boxes.extent_of(work[0][0]))) > max(self.config.tile, _USUAL_TILE):
            raise BadFileError(
                f"the file has tiles of {side} pixels, which is more than its model takes at once. "
                "If it is sound, register the model with the `tile` that wrote it"
            )
        with calls.setting(calls.reading, True):
            for kind, quality in (("probe", None), ("probe at its quality", file.quality)):
                stored = file.chunks.get(kind)
                if stored and not probe.matches(stored, self._probe("device" not in file.chunks, quality)):
                    raise BadFileError(probe.DIFFERS)
            # A few bytes can claim any size, so the picture is allocated only once every tile has passed its check.
            decoded = list(
                workload.spread(lambda each: self._decode(file, *each, bits is not None), work, "decoding", "tile")
            )
        for (rows, columns), (_, bit_map) in zip(file.boxes, decoded, strict=True):
            if bits is not None and bit_map:
                cells = [slice(span.start // CELL, boxes.ceil_div(span.stop, CELL)) for span in (rows, columns)]
                lines = [
                    CELL * np.arange(c.start + 1, c.stop) - span.start
                    for c, span in zip(cells, (rows, columns), strict=True)
                ]
                bits[*cells] += bit_map.between(*lines)
        return _joined(file.boxes, [pixels for pixels, _ in decoded])

    def _decode(self, file: File, box: Box, tile: container.Tile, mapping: bool) -> tuple[np.ndarray, BitMap | None]:
        sides = boxes.extent_of(box)
        executor = self._executor(sides, "device" not in file.chunks)
        bit_map = BitMap(*(boxes.round_up(side, self.config.multiple) for side in sides)) if mapping else None
        is_probed = file.chunks.keys() & {"probe", "probe at its quality", "device"}
        decode = executor.decode if is_probed else executor.decode_unprobed
        x_hat = decode(tile, [self._lambda(file.quality)], bit_map.add if bit_map else None)
        return as_pixels(x_hat[0], bool(file.depth)), bit_map

    def estimate(self, rgb: np.ndarray, quality: float | None = None) -> tuple[np.ndarray, float]:
        """Returns the pixels and the bits, with no file."""
        lmbda = self._lambda(quality)
        results = self._over_tiles(
            rgb, "estimating", lambda x: jax.device_get(self._estimate(self._placed(), x, lmbda))
        )
        pixels = _joined([box for box, _ in results], [as_pixels(x_hat[0], deep=False) for _, (x_hat, _) in results])
        return pixels, sum(float(bits[0]) for _, (_, bits) in results)


def _joined(places: Sequence[Box], tiles: Sequence[np.ndarray]) -> np.ndarray:
    """Joins overlapping tiles. They fade into a strip, and strips fade into the picture."""
    if len(tiles) == 1:
        return tiles[0]
    result = np.zeros((places[-1][0].stop, places[-1][1].stop, 3), tiles[0].dtype)
    for rows, some in itertools.groupby(zip(places, tiles, strict=True), lambda tile: tile[0][0]):
        strip = np.zeros_like(result[rows])
        for (_, columns), pixels in some:
            _fade_in(strip.swapaxes(0, 1), pixels.swapaxes(0, 1), columns)
        _fade_in(result, strip, rows)
    return result


def _fade_in(whole: np.ndarray, part: np.ndarray, span: slice) -> None:
    """Writes a part into the whole along the first axis, and blends it with what it overlaps."""
    before = whole[span][:OVERLAP].copy()
    whole[span] = part
    if span.start:
        mixed = before * _FADE[::-1] + part[:OVERLAP] * _FADE
        whole[span][:OVERLAP] = np.rint(mixed) if whole.dtype == np.uint8 else mixed
