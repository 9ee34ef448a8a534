"""Gradient descent on one image's latents, for rate plus λ · distortion.

Rounding is relaxed by stochastic Gumbel annealing (Yang, Bamler and Mandt, 2020): each value is a random
mix of its two neighbouring integers, and the mix hardens as the temperature falls. z stays as it is.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax import progress
from mlic_jax.coding import pieces
from mlic_jax.coding.engine import Engine, extend
from mlic_jax.coding.programs import Program
from mlic_jax.model.config import CELL, ModelConfig
from mlic_jax.model.entropy import MEM, unpack
from mlic_jax.model.layers import Params
from mlic_jax.model.mlic import networks, transform_params
from mlic_jax.model.priors import conditional_bits
from mlic_jax.ops import canvas, exact, metrics

_MARGIN = 4  # cells around a piece that are optimised with it and then dropped
_HOT, _COLD = 0.5, 0.25  # the first and last temperature


def _soft_round(x: Array, noise: Array, temperature: Array) -> Array:
    below = jnp.floor(x)
    part = jnp.clip(x - below, 1e-4, 1 - 1e-4)
    preference = (jnp.arctanh(part) - jnp.arctanh(1 - part)) / temperature
    return below + jax.nn.sigmoid((preference + noise) / temperature)


def _gradient(
    config: ModelConfig, params: Params, y: Array, hyper: Array, pixels: Array, extent: Array, settings: Array
) -> Array:
    """Of the cost in bits. `settings` are the gain, λ, the temperature and the step."""
    gain, lmbda, temperature, step = settings
    x = pixels.astype(jnp.float32) / 255

    def cost(y: Array) -> Array:
        symbols: list[Array] = []

        def rounding(offset: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(step.astype(jnp.int32)), len(symbols))
            symbols.append(_soft_round(offset, jax.random.logistic(key, offset.shape, jnp.float32), temperature))
            return symbols[-1]

        latents: Any = MEM(config).apply({"params": params["mem"]}, y, hyper, rounding)
        g_s = networks(config, remat=not config.lapped).g_s
        x_hat: Any = g_s.apply({"params": params["g_s"]}, latents.y_hat, gain)
        offsets = unpack(symbols, y.shape[2])
        # The cost of a mix of two symbols is the mix of their costs.
        below = jnp.floor(offsets)
        low, high = (conditional_bits(below + up, latents.scales, config.distribution) for up in (0, 1))
        bits = canvas.clear(low + (offsets - below) * (high - low)).sum()
        error = metrics.distortion(config.metric, canvas.clear(x), canvas.clear(x_hat.clip(0, 1)))[0]
        return bits + lmbda * error * (x.size // 3)

    with canvas.occupied(extent, (y.shape[1], y.shape[2])):
        return jax.grad(cost)(y)


@functools.lru_cache(maxsize=8)
def program(config: ModelConfig) -> Program:
    return Program(f"descent {config}", functools.partial(_gradient, config))


def _anneal(engine: Engine, params: Params, y: np.ndarray, fixed: Any, quality: float, steps: int) -> np.ndarray:
    """Adam on one piece, with little momentum and a falling rate. The constants were tuned on validation photos."""
    config, mean, square = engine.config, np.zeros_like(y), np.zeros_like(y)
    for step in progress.track(range(steps), "descending", "step"):
        temperature = _HOT * (_COLD / _HOT) ** (step / (steps - 1))
        settings = np.array([engine.gain(quality).item(), config.lambda_at(quality), temperature, step], np.float32)
        gradient = np.nan_to_num(program(config)(params, y, *fixed, settings))
        mean, square = 0.6 * mean + 0.4 * gradient, 0.99 * square + 0.01 * gradient**2
        rate = 0.22 / steps ** (1 / 3) * (1 - 0.9 * step / steps)
        y = y - rate * (1 - 0.99 ** (step + 1)) ** 0.5 / (1 - 0.6 ** (step + 1)) * mean / (np.sqrt(square) + 0.5)
    return y


def descend(
    engine: Engine,
    rgb: np.ndarray,
    y: np.ndarray,
    sides: Sequence[tuple[pieces.Box, np.ndarray]],
    quality: float,
    steps: int,
) -> np.ndarray:
    """A better y. `sides` holds each tile's box and z symbols."""
    config, rgb, better = engine.config, extend(rgb, CELL), np.empty_like(y)
    params = jax.device_put({"mem": engine.params["mem"], "g_s": transform_params(engine.params, "g_s")})
    for box, z_symbols in progress.track(sides, "optimising", "tile"):
        hyper = np.asarray(engine.hyper(z_symbols))[0].astype(np.float32) / exact.ONE
        # Every step pays for the padding, so the closest canvas is worth compiling for any model.
        shape, parts = pieces.overlapping(pieces.extent_of(box), 64 if config.lapped else 48, _MARGIN, pieces.CANVASES)
        for core, seen, inner in progress.track(parts, "optimising"):
            pixels = rgb[pieces.scaled(box, CELL)][pieces.scaled(seen, CELL)]
            fixed = pieces.on_canvas(hyper[seen], shape), pieces.on_canvas(pixels, tuple(n * CELL for n in shape))
            fixed = jax.device_put((*fixed, np.array(pieces.extent_of(seen), np.int32)))
            latent = _anneal(engine, params, pieces.on_canvas(y[box][seen], shape), fixed, quality, steps)
            better[box][core] = latent[0][inner]
    return better
