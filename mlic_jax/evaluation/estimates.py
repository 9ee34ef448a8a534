"""Rates from a model's likelihoods, with no file."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mlic_jax.coding.registered import RegisteredCoder
from mlic_jax.engine.pixels import as_pixels
from mlic_jax.errors import MlicError
from mlic_jax.evaluation.scores import Outcome, Trial
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.model.mlic import MLIC
from mlic_jax.runtime import programs
from mlic_jax.weights.tensors import Model


def estimates(model: Model, qualities: Sequence[float | None]) -> Trial:
    estimator = _mlic_estimator(model) if isinstance(model.config, ModelConfig) else RegisteredCoder(model).estimate

    def outcome(rgb: np.ndarray, quality: float | None) -> Outcome:
        decoded, bits = estimator(rgb, quality)
        if (rgb == rgb[..., :1]).all():  # a file would bring it back grey
            decoded = decoded.mean(axis=2).round().astype(np.uint8)
        return Outcome(decoded, bits)

    return lambda image: [outcome(Picture(image).rgb(), quality) for quality in qualities]


def why_undecodable(model: Model) -> str | None:
    """Returns why a model's files would not decode, if so.

    One that reads what it has not coded still has likelihoods.
    """
    try:
        if not isinstance(model.config, ModelConfig):
            RegisteredCoder(model).check()
    except MlicError as error:
        return str(error)
    return None


def _mlic_estimator(model: Any) -> Callable[[np.ndarray, float | None], tuple[np.ndarray, float]]:
    placed = programs.per_device(functools.partial(programs.put, model.params))

    def run(rgb: np.ndarray, quality: float | None) -> tuple[np.ndarray, float]:
        with programs.usual_settings(), jax.default_matmul_precision("highest"):
            decoded, bits = jax.device_get(_forward(MLIC(model.config), placed(), rgb[None], quality))
        return as_pixels(decoded[0], deep=False), float(bits)

    return run


@functools.partial(jax.jit, static_argnums=0)
def _forward(model: MLIC, params: Params, pixels: Any, quality: Any) -> tuple[Any, Any]:
    out: Any = model.apply({"params": params}, pixels.astype(np.float32) / 255, quality=quality)
    return out.x_hat, out.y_bits.sum() + out.z_bits.sum()
