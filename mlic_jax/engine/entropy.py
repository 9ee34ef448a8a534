"""The entropy model on one tile: h_a in float, then h_s and MEM++ in integers, whose two forms give the same bits."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from mlic_jax.engine import backend, blas, exact, fixed, pieces, products, programs, threads
from mlic_jax.engine.boxes import Extent
from mlic_jax.model.config import HYPER_CELL, ModelConfig, Params
from mlic_jax.model.entropy import STEPS, Prediction, Quantizer, rebuild
from mlic_jax.model.family import Family
from mlic_jax.model.layers import exact_params
from mlic_jax.ops import canvas, xp
from mlic_jax.ops.convolution import extend

_COMPILING, _SPEEDUP = 8.0, 4.0  # of one slice on a CPU: seconds, and against NumPy
_TRELLIS_SPEEDUP = 2.4  # its search and its reading stay in NumPy
Key = tuple[str, str]  # a module's name, and its method


class _Networks:
    """Each network as `plain[key](weights, *inputs)` and `programs[key](weights, extent, *inputs)`.

    Codecs with the same config share them.
    """

    def __init__(self, config: ModelConfig, family: Family) -> None:
        self.plain: dict[Key, Callable[..., Any]] = {}
        self.programs: dict[Key, programs.Program] = {}
        self._add(config, ("h_a", "__call__"), family.h_a(config), 1)
        self._add(config, ("h_s", "__call__"), family.h_s(config), HYPER_CELL)
        for i in range(len(config.slices)):
            for method in STEPS:
                self._add(config, (f"slices_{i}", method), family.slice(config, i), 1)

    def _add(self, config: ModelConfig, key: Key, module: Any, cells: int) -> None:
        """A position of the first input is `cells` wide."""

        def plain(weights: Params, *inputs: Any) -> Any:
            return module.apply({"params": weights}, *inputs, method=key[1])

        def canvas_of(weights: Params, extent: Array, first: Array, *others: Any) -> Extent:
            return first.shape[1] * cells, first.shape[2] * cells

        def on_canvas(weights: Params, extent: Array, *inputs: Any) -> Any:
            with canvas.occupied(extent, canvas_of(weights, extent, *inputs)):
                return plain(weights, *inputs)

        self.plain[key], self.programs[key] = plain, programs.Program(on_canvas, canvas_of)


_networks = functools.lru_cache(maxsize=8)(_Networks)


class _Steps:
    """`entropy.Steps` for one slice, from `run(key, *inputs)`."""

    def __init__(self, run: Callable[..., Any], index: int) -> None:
        bound = (functools.partial(run, (f"slices_{index}", method)) for method in STEPS)
        self.predict_anchors, self.predict_nonanchors, self.finish = bound


class EntropyRunner:
    def __init__(self, config: ModelConfig, params: Params) -> None:
        self.config, self._params, self._family = config, params, config.family
        self.networks = _networks(config, self._family)
        self._medians = params["prior"]["medians"]
        self._in_integers = {"h_s": params["h_s"], **params["mem"]}
        self._on_host, self._on_device = threads.cached(self._exact), programs.per_device(self._placed)

    def _exact(self) -> dict[str, Any]:
        return dict(zip(self._in_integers, threads.in_order(exact_params, self._in_integers.values()), strict=True))

    def _placed(self) -> Params:
        platform, weights = programs.device().platform, self._exact()
        # Only NumPy's arrays can refuse raw arithmetic, so the networks run once on one cell of those.
        run = functools.partial(self._guarded, weights)
        self._slices(run, run(("h_s", "__call__"), np.zeros((1, 1, 1, self.config.channels), np.int32)), _means)
        placed = {name: programs.put(for_platform(weights.pop(name), platform)) for name in list(weights)}
        return placed | {"h_a": programs.put(self._params["h_a"])}

    def side_information(self, y: np.ndarray) -> np.ndarray:
        """z - medians, not yet rounded. It decides a file's bytes, so its form never changes by itself."""
        y = extend(y[None], HYPER_CELL)[0]
        if backend.mode() == "always":
            z = self._compiled(y.shape[:2], ("h_a", "__call__"), pieces.on_canvas(y, pieces.canvas_for(y.shape[:2])))
        else:
            with blas.in_numpy():
                z = self.networks.plain["h_a", "__call__"](self._params["h_a"], np.ascontiguousarray(y[None]))
        return np.asarray(z)[0, : y.shape[0] // HYPER_CELL, : y.shape[1] // HYPER_CELL] - self._medians

    def rebuild(self, extent: Extent, z_symbols: np.ndarray, quantize: Quantizer) -> np.ndarray:
        """ŷ in fixed point. The predictions that `quantize` gets may reach past the extent."""
        z_hat, shape = dequantize(z_symbols, exact.to_fixed(self._medians)), pieces.canvas_for(extent)

        def plain() -> list[Array]:
            hyper = self._plain(("h_s", "__call__"), z_hat[None])[:, : extent[0], : extent[1]]
            return self._slices(self._plain, hyper, quantize)

        def compiled(quantize: Quantizer = quantize) -> list[Array]:
            covered = z_hat.shape[0] * HYPER_CELL, z_hat.shape[1] * HYPER_CELL
            padded = pieces.on_canvas(z_hat, [side // HYPER_CELL for side in shape])
            hyper = self._compiled(covered, ("h_s", "__call__"), padded)
            return self._slices(functools.partial(self._compiled, extent), hyper, quantize)

        slices = compiled() if backend.mode() == "always" else plain()
        return np.concatenate([np.asarray(part)[0, : extent[0], : extent[1]] for part in slices], axis=-1)

    def _slices(self, run: Callable[..., Any], hyper: Array, quantize: Quantizer) -> list[Array]:
        return rebuild([_Steps(run, i) for i in range(len(self.config.slices))], hyper, quantize)[0]

    def _plain(self, key: Key, *inputs: Any) -> Any:
        with blas.in_numpy():
            return self._guarded(self._on_host(), key, *inputs)

    def _guarded(self, weights: Params, key: Key, *inputs: Any) -> Any:
        results = self.networks.plain[key](weights[key[0]], *fixed.guarded(inputs))
        if not xp.is_numpy(results):
            raise fixed.refusal("a function of JAX's")
        return fixed.bare(results)

    def _compiled(self, extent: tuple[int, ...], key: Key, *inputs: Any) -> Any:
        return self.networks.programs[key](self._on_device()[key[0]], np.array(extent, np.int32), *inputs)


def _means(index: int, half: int, prediction: Prediction) -> np.ndarray:
    """A quantiser for a rehearsal: every symbol is zero."""
    return np.asarray(prediction.mean)


def for_platform(weights: Params, platform: str) -> Params:
    """Exact weights, with each dense kernel in the form that the platform multiplies fastest."""

    def prepare(leaf: Any) -> Any:
        return products.prepare(leaf, platform) if leaf.dtype == np.int16 else leaf

    return jax.tree.map(prepare, weights)


def dequantize(symbols: np.ndarray, means: np.ndarray, shift: int = exact.FRACTION) -> np.ndarray:
    """symbols + μ in fixed point."""
    return np.clip((symbols.astype(np.int64) << shift) + means, -exact.LIMIT, exact.LIMIT).astype(np.int32)
