"""A model's networks, compiled, for images of any size: the transforms in float and the entropy model exactly."""

import functools
import itertools
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.coding import pieces
from mlic_jax.coding.programs import Program
from mlic_jax.model.config import CELL, HYPER_CELL, ModelConfig
from mlic_jax.model.entropy import Slice
from mlic_jax.model.layers import Params, exact_params
from mlic_jax.model.mlic import gain_at, networks, transform_params
from mlic_jax.ops import canvas, exact
from mlic_jax.weights.store import Model

_SLICE_METHODS = ("predict_anchors", "predict_nonanchors", "finish")


@functools.lru_cache(maxsize=8)
def programs(config: ModelConfig) -> dict[tuple[Any, ...], Program]:
    """Each takes its module's weights, the image's extent on the canvas in cells, and then its inputs."""
    nets = networks(config)

    def transform(name: str, index: int, params: Params, extent: Array, x: Array, gain: Array) -> Array:
        module = getattr(nets, name)
        stage = module.stages[index]
        x = x.astype(jnp.float32) / 255 if x.dtype == jnp.uint8 else x
        with canvas.occupied(extent, (x.shape[1] // stage.before, x.shape[2] // stage.before)):
            x = module.apply({"params": params}, index, x, gain, method="stage")
        return jnp.round(x.clip(0, 1) * 255).astype(jnp.uint8) if stage.after == CELL else x

    def hyper(name: str, params: Params, extent: Array, x: Array) -> Array:
        with canvas.occupied(extent, x.shape[1:3] if name == "h_a" else tuple(n * HYPER_CELL for n in x.shape[1:3])):
            return getattr(nets, name).apply({"params": params}, x)

    def step(index: int, method: str, params: Params, extent: Array, hyper: Array, *inputs: Any) -> Any:
        with canvas.occupied(extent, hyper.shape[1:3]):
            return Slice(config, index).apply({"params": params}, hyper, *inputs, method=method)

    def canvas_of(params: Params, extent: Array, hyper: Array, *inputs: Any) -> tuple[int, ...]:
        return hyper.shape[1:3]

    functions: dict[tuple[Any, ...], Any] = {(name,): hyper for name in ("h_a", "h_s")}
    functions |= {(name, i): transform for name in ("g_a", "g_s") for i in range(len(getattr(nets, name).stages))}
    steps = itertools.product(range(len(config.slices)), _SLICE_METHODS)
    return {key: Program(f"{key} {config}", functools.partial(f, *key)) for key, f in functions.items()} | {
        key: Program(f"{key} {config}", functools.partial(step, *key), canvas_of) for key in steps
    }


class Engine:
    def __init__(self, model: Model) -> None:
        self.config, self.params = model
        self.programs = programs(self.config)
        self._exact = {
            name: exact_params(part) for name, part in (self.params["mem"] | {"h_s": self.params["h_s"]}).items()
        }
        transforms = {name: transform_params(self.params, name) for name in ("g_a", "g_s")}
        self._float = jax.device_put(transforms | {"h_a": self.params["h_a"]})
        self._medians = np.asarray(self.params["prior"]["medians"])
        # The light model takes longer to compile than to run a hundred times, so it has fewer canvases.
        self.canvases = pieces.FEW_CANVASES if self.config.lapped else pieces.CANVASES

    def gain(self, quality: float) -> np.ndarray:
        return np.full((1, 1, 1, 1), gain_at(self.config, quality), np.float32)

    def analyse(self, rgb: np.ndarray, quality: float) -> np.ndarray:
        """uint8 pixels to y."""
        return self._transform("g_a", extend(rgb, CELL), quality, "analysing")

    def synthesise(self, y_hat: np.ndarray, quality: float) -> np.ndarray:
        """ŷ to uint8 pixels, with sides that divide by 16."""
        return self._transform("g_s", y_hat, quality, "synthesising")

    def _transform(self, name: str, x: np.ndarray, quality: float, label: str) -> np.ndarray:
        for index, stage in enumerate(getattr(networks(self.config), name).stages):

            def run(piece: np.ndarray, extent: np.ndarray, program: Program = self.programs[name, index]) -> np.ndarray:
                return program(self._float[name], extent, piece, self.gain(quality))

            x = pieces.piecewise(run, x, stage, self.canvases, label)
        return x

    def side_information(self, y: np.ndarray) -> np.ndarray:
        """z - medians for one tile, not yet rounded."""
        y, shape = extend(y, HYPER_CELL), pieces.canvas_for(y.shape[:2], self.canvases)
        z = self.programs["h_a",](self._float["h_a"], np.array(y.shape[:2], np.int32), pieces.on_canvas(y, shape))
        return np.asarray(z)[0, : y.shape[0] // HYPER_CELL, : y.shape[1] // HYPER_CELL] - self._medians

    def hyper(self, z_symbols: np.ndarray) -> Array:
        """Φh in fixed point, on the tile's canvas."""
        extent = np.array(z_symbols.shape[:2], np.int32) * HYPER_CELL
        shape = tuple(side // HYPER_CELL for side in pieces.canvas_for(extent.tolist(), self.canvases))
        z_hat = dequantize(z_symbols, exact.to_fixed(self._medians))
        return self.programs["h_s",](self._exact["h_s"], extent, pieces.on_canvas(z_hat, shape))

    def steps(self, extent: tuple[int, int]) -> list[SimpleNamespace]:
        """What `entropy.rebuild` takes in place of its `Slice` modules."""

        def bound(i: int, method: str) -> Any:
            self.programs[i, method].load_ahead(pieces.canvas_for(extent, self.canvases))
            return functools.partial(self.programs[i, method], self._exact[f"slices_{i}"], np.array(extent, np.int32))

        return [SimpleNamespace(**{m: bound(i, m) for m in _SLICE_METHODS}) for i in range(len(self.config.slices))]


def extend(x: np.ndarray, multiple: int) -> np.ndarray:
    """`convolution.extend` for one image on the host."""
    rows, columns = (-side % multiple for side in x.shape[:2])
    return np.pad(x, ((0, rows), (0, columns), (0, 0)), mode="edge") if rows or columns else x


def dequantize(symbols: np.ndarray, means: np.ndarray) -> np.ndarray:
    """symbols + μ in fixed point."""
    return np.clip((symbols.astype(np.int64) << exact.FRACTION) + means, -exact.LIMIT, exact.LIMIT).astype(np.int32)
