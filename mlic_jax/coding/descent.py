"""Gradient descent on one image's latents, for rate plus λ · distortion.

Rounding is relaxed by stochastic Gumbel annealing (Yang, Bamler and Mandt, 2020): each value is a random
mix of its two neighbouring integers, and the mix hardens as the temperature falls. Their noise suits thousands of
steps, so it is scaled down here. z stays as it is.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.coding.tile import LARGEST_LATENT
from mlic_jax.model import metrics
from mlic_jax.model.config import CELL, ModelConfig
from mlic_jax.model.entropy import MEM, unpack
from mlic_jax.model.family import Family, family_of
from mlic_jax.model.layers import Params
from mlic_jax.model.mlic import gain_at
from mlic_jax.model.priors import conditional_bits
from mlic_jax.ops import canvas, checkerboard
from mlic_jax.ops.convolution import extend
from mlic_jax.runtime import blas, boxes, pieces, programs, progress
from mlic_jax.runtime.boxes import Box
from mlic_jax.weights.tensors import Model

_MARGIN = 4  # cells around a piece that are optimised with it and then dropped


class Schedule(NamedTuple):
    steps: int
    rate: float  # Adam's, at the start
    noise: float  # 1 is Gumbel's
    hot: float = 0.5  # the first temperature
    cold: float = 0.2  # and the last
    damping: float = 0.1  # Adam's ε, in bits for each step of y
    stress: float = 1  # a factor on λ: after a long descent, coarser steps that are used more fully do better


def _soft_round(x: Array, noise: Array, temperature: Array) -> Array:
    below = jnp.floor(x)
    part = jnp.clip(x - below, 1e-4, 1 - 1e-4)
    preference = jnp.log((1 + part) * part / ((1 - part) * (2 - part))) / 2  # atanh(part) - atanh(1 - part)
    return below + jax.nn.sigmoid((preference / temperature + noise) / temperature)


def _gradient(
    config: ModelConfig,
    params: Params,
    hyper: Array,
    pixels: Array,
    extent: Array,
    y: Array,
    noise: Array,
    settings: Array,
) -> Array:
    """Of the cost in bits. `settings` are the gain, λ and the temperature."""
    (gain, lmbda, temperature), family = settings, family_of(config)
    x = pixels.astype(jnp.float32) / 255

    def cost(y: Array) -> Array:
        symbols: list[Array] = []

        def rounding(offset: Array) -> Array:
            index, second = divmod(len(symbols), 2)
            half = checkerboard.NONANCHORS if second else checkerboard.ANCHORS
            symbols.append(
                _soft_round(offset, checkerboard.take(noise[..., config.channels_of(index)], half), temperature)
            )
            return symbols[-1]

        latents: Any = MEM(config).apply({"params": params["mem"]}, y, hyper, rounding)
        g_s = family.transform("g_s", config, remat=family.needs.descent_remat)
        x_hat: Any = g_s.apply({"params": params["g_s"]}, latents.y_hat, gain.reshape(1, 1, 1, 1))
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
def _program(config: ModelConfig, family: Family) -> programs.Program:
    name = family.program_name(f"descent {config}")
    return programs.Program(name, functools.partial(_gradient, config), lambda params, hyper, *_: hyper.shape)


def _anneal(config: ModelConfig, fixed: Sequence[Any], y: np.ndarray, quality: float, schedule: Schedule) -> np.ndarray:
    """Adam on one piece, with little momentum and a falling rate."""
    program, random, steps = _program(config, family_of(config)), np.random.default_rng(0), schedule.steps
    mean, square = np.zeros_like(y), np.zeros_like(y)
    for step in progress.track(range(steps), "descending", "step"):
        temperature = schedule.hot * (schedule.cold / schedule.hot) ** (step / (steps - 1))
        settings = np.array(
            [gain_at(config, quality), schedule.stress * config.lambda_at(quality), temperature], np.float32
        )
        uniform = random.random(y.shape, np.float32) + np.float32(2**-26)
        noise = schedule.noise * np.log(uniform / (1 - uniform))
        gradient = np.asarray(program(*fixed, y, noise, settings))
        gradient = np.where(np.abs(gradient) < 1e15, gradient, 0)  # NaN too
        mean, square = 0.6 * mean + 0.4 * gradient, 0.99 * square + 0.01 * gradient**2
        rate = schedule.rate * (1 - 0.9 * step / steps)
        y = y - rate * (1 - 0.99 ** (step + 1)) ** 0.5 / (1 - 0.6 ** (step + 1)) * mean / (
            np.sqrt(square) + schedule.damping
        )
    return y.clip(-LARGEST_LATENT, LARGEST_LATENT)


def _regions(model: Model, cells: boxes.Extent, sides: Sequence[np.ndarray]) -> Iterator[tuple[Box, np.ndarray]]:
    """Each tile and its Φh; or the whole picture, for a g_s that may look at all of it."""
    family, tiles = family_of(model.config), boxes.tiles(*cells)

    def hyper(box: Box, z_symbols: np.ndarray) -> np.ndarray:
        z_hat, (height, width) = z_symbols.astype(np.float32) + model.params["prior"]["medians"], boxes.extent_of(box)
        with blas.in_numpy():
            result: Any = family.h_s(model.config).apply({"params": model.params["h_s"]}, z_hat[None])
        return result[0, :height, :width]

    if family.needs.descent_piece is None:
        rows = [
            [hyper(box, z) for box, z in zip(tiles, sides, strict=True) if box[0].start == top]
            for top in sorted({box[0].start for box in tiles})
        ]
        yield (slice(0, cells[0]), slice(0, cells[1])), np.concatenate([np.concatenate(row, axis=1) for row in rows])
    else:
        for box, z_symbols in progress.track(list(zip(tiles, sides, strict=True)), "optimising", "tile"):
            yield box, hyper(box, z_symbols)


def descend(
    model: Model, rgb: np.ndarray, y: np.ndarray, sides: Sequence[np.ndarray], quality: float, schedule: Schedule
) -> np.ndarray:
    """A better y. `rgb` is on a scale of 0 to 255, and `sides` holds each tile's z symbols."""
    family, rgb, better = family_of(model.config), extend(rgb[None], CELL)[0], np.empty_like(y)
    params = programs.put({"mem": model.params["mem"], "g_s": family.transform_params("g_s", model.params)})
    for box, hyper in _regions(model, (y.shape[0], y.shape[1]), sides):
        shape, parts = boxes.extent_of(box), [pieces.Piece(box, box, box)]
        if family.needs.descent_piece:
            shape, parts = pieces.overlapping(shape, family.needs.descent_piece, _MARGIN)
        for core, seen, inner in progress.track(parts, "optimising"):
            pixels = pieces.on_canvas(rgb[boxes.scaled(box, CELL)][boxes.scaled(seen, CELL)], shape, CELL)
            pixels = pixels.astype(np.float32)  # so that deep pictures share the program
            fixed = programs.put(
                (pieces.on_canvas(hyper[seen], shape), pixels, np.array(boxes.extent_of(seen), np.int32))
            )
            latent = _anneal(model.config, (params, *fixed), pieces.on_canvas(y[box][seen], shape), quality, schedule)
            better[box][core] = latent[0][inner]
    return better
