"""g_a and g_s on pictures of any size, in float."""

import functools
from typing import Any

import numpy as np
from jax import Array

from mlic_jax.engine import backend, blas, pieces, programs
from mlic_jax.engine.boxes import Extent
from mlic_jax.model.config import CELL, ModelConfig, Params
from mlic_jax.model.family import Family
from mlic_jax.model.mlic import gain_at
from mlic_jax.ops import canvas, xp
from mlic_jax.ops.convolution import extend


class _Stage:
    """One stage of a transform, in both forms. Codecs with the same config share it."""

    def __init__(self, config: ModelConfig, family: Family, name: str, index: int, deep: bool) -> None:
        self._module, self._index, self._deep = family.transform(name, config), index, deep
        self.sizes, self._gives_pixels = (
            self._module.stages[index],
            name == "g_s" and self._module.stages[index].after == CELL,
        )
        self.program = programs.Program(self._on_canvas, lambda params, extent, x, gain: x.shape)

    def __call__(self, params: Params, x: Any, gain: Any) -> Any:
        x = x.astype(np.float32) / 255 if x.dtype == np.uint8 else x
        x = self._module.apply({"params": params}, self._index, x, gain, method="stage")
        if self._gives_pixels and not self._deep:
            return xp.round(x.clip(0, 1) * 255).astype(np.uint8)
        return (x.clip(0, 1) if self._gives_pixels else x).astype(np.float32)

    def _on_canvas(self, params: Params, extent: Array, x: Array, gain: Array) -> Array:
        with canvas.occupied(extent, (x.shape[1] // self.sizes.before, x.shape[2] // self.sizes.before)):
            return self(params, x, gain)


@functools.lru_cache(maxsize=16)
def _stages(config: ModelConfig, family: Family, name: str, deep: bool = False) -> list[_Stage]:
    return [_Stage(config, family, name, index, deep) for index in range(len(family.transform(name, config).stages))]


class TransformRunner:
    """Runs `name`, which is "g_a" or "g_s", with a whole model's `params`.

    NumPy and XLA round floats differently, so which of them runs never depends on what has been compiled so far.
    """

    def __init__(self, name: str, config: ModelConfig, params: Params) -> None:
        self._name, self._config, self._family = name, config, config.family
        self.params = self._family.transform_params(name, params)
        self.stages = _stages(config, self._family, name)
        self._on_device = programs.per_device(functools.partial(programs.put, self.params))

    def __call__(self, x: np.ndarray, quality: float, deep: bool = False) -> np.ndarray:
        """Pixels to y, or ŷ to pixels whose sides divide by 16. They are uint8, or if `deep`, float32 from 0 to 1."""
        x, label = (extend(x[None], CELL)[0], "analysing") if self._name == "g_a" else (x, "synthesising")
        gain = np.full((1, 1, 1, 1), gain_at(self._config, quality), np.float32)
        for stage in _stages(self._config, self._family, self._name, deep) if deep else self.stages:
            x = pieces.piecewise(functools.partial(self._run, stage, gain), x, stage.sizes, label)
        return x

    def _run(self, stage: _Stage, gain: np.ndarray, x: np.ndarray, shape: Extent) -> np.ndarray:
        before, after = stage.sizes.before, stage.sizes.after
        extent = x.shape[0] // before, x.shape[1] // before

        if not self._family.needs.compiler and backend.mode() != "always":
            with blas.in_numpy():
                return stage(self.params, np.ascontiguousarray(x[None]), gain)[0]
        result = stage.program(self._on_device(), np.array(extent, np.int32), pieces.on_canvas(x, shape, before), gain)
        return np.asarray(result)[0, : extent[0] * after, : extent[1] * after]
