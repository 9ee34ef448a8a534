"""`--effort`: gradient descent on one picture's y, for rate plus λ · distortion. z stays as it is.

    y ─► MEM++'s plan, in float ─► relaxed ŷ ─► g_s's plan ─► error ─┐
    ▲              └─► relaxed bits ─────────────────────────────────┴─► cost ─► Adam ─┐
    └──────────────────────────────────────────────────────────────────────────────────┘

The plans are replayed by XLA on a canvas, piece by piece, so that one compiled gradient serves many sizes.

annealing.py relaxes the rounding. The search of a trellis has no such relaxation, so its values are taken where they
land on average, with a little noise.
"""

import functools
import json
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from mlic_jax import metrics, progress
from mlic_jax.coding.annealing import anneal, mixed_bits, soft_round
from mlic_jax.coding.efforts import Schedule
from mlic_jax.coding.entropy import LARGEST_LATENT
from mlic_jax.coding.step_sizes import StepSizes
from mlic_jax.embedded import trellis
from mlic_jax.embedded.filterbank import FilterBank
from mlic_jax.engine import boxes, code_version, pieces, plan, xla
from mlic_jax.engine.boxes import Box
from mlic_jax.engine.fixed_point import to_fixed, to_float
from mlic_jax.engine.plan import Bound, Forms, Op
from mlic_jax.engine.runner import Runner
from mlic_jax.model.config import CELL, ModelConfig, Params, gain_at
from mlic_jax.model.entropy import unpack
from mlic_jax.model.families import family_of
from mlic_jax.model.family import Family
from mlic_jax.model.priors import conditional_bits
from mlic_jax.ops import checkerboard
from mlic_jax.runtime import programs
from mlic_jax.weights.tensors import Model

_PIECE, _LAPPED_PIECE = 48, 64  # the most cells along a side that are optimised at once
_HALO = 4  # cells around a piece that are optimised with it and then dropped


def _rounded(
    config: ModelConfig, offsets: Array, scales: Array, noise: Array, noise_scale: Array, temperature: Array
) -> tuple[Array, Array]:
    """Returns values and their bits. The cost of a mix of two symbols is the mix of their costs."""
    values = soft_round(offsets, noise_scale * noise, temperature)
    return values, mixed_bits(values, lambda symbols: conditional_bits(symbols, scales, config.distribution))


def _in_trellis(
    config: ModelConfig, offsets: Array, scales: Array, noise: Array, *annealing: Array
) -> tuple[Array, Array]:
    """Returns relaxed values and bits for a trellis, whose choices lie nearer to μ than the offsets do."""
    zero, one = (conditional_bits(jnp.float32(value), scales, config.distribution) for value in (0, 1))
    narrow = _rounded(config, offsets / stop_gradient(1 + (one - zero) / config.trellis), scales, noise, *annealing)
    # The pull of the rate is the logistic's slope, times a share that was tuned on validation photos.
    pull = 0.65 * 3.6 / scales * jnp.tanh(1.25 * offsets / jnp.sqrt(scales**2 + 0.1)) / (2 * config.trellis)
    centres, errors = offsets - stop_gradient(jnp.nan_to_num(pull)), 0.42 * jnp.tanh(noise / 2)
    # The noise stands for the search's errors. It tilts the distortion's gradient by 2 · weight · errors on each
    # step; the last term is a control variate, which takes that tilt out again and has a mean of zero.
    bits = conditional_bits(centres + errors, scales, config.distribution) - 2 * config.trellis * errors * centres
    wide = scales >= trellis.WIDE
    return jnp.where(wide, centres + errors, narrow[0]), jnp.where(wide, bits, narrow[1])


def _gradient(
    config: ModelConfig,
    networks: Mapping[str, dict[int, Op]],
    weights: Params,
    hyper: Array,
    pixels: Array,
    extent: Array,
    y: Array,
    noise: Array,
    settings: Array,
    steps: Array | None = None,
) -> Array:
    """Returns the gradient for y of the cost in bits. `settings` are the gain, λ, temperature and noise scale.

    `pixels` are NaN past the picture's edge, where an error costs nothing.
    """
    gain, lmbda, temperature, noise_scale = settings
    forms = xla.forms(False, extent, (y.shape[1], y.shape[2]))
    relaxed = _in_trellis if config.trellis else _rounded
    unseen = jnp.isnan(pixels)
    inside = (jnp.arange(y.shape[1]) < extent[0])[:, None, None] & (jnp.arange(y.shape[2]) < extent[1])[:, None]

    def cost(y: Array) -> Array:
        bits: list[Array] = []

        def code(scales: Array, means: Array, *, index: int, half: int) -> Array:
            own, draws = (checkerboard.take(x[..., config.channels_of(index)], half) for x in (y, noise))
            values, costs = relaxed(config, own - means, scales, draws, noise_scale, temperature)
            bits.append(costs)
            return values + means

        y_hat = plan.run(Bound(networks["mem"], weights["mem"]), {**forms, "code": code}, hyper)
        x_hat = _synthesised(config, networks, weights, forms, y_hat if steps is None else y_hat * steps, gain)
        wanted, got = (jnp.where(unseen, 0, x) for x in (pixels / 255, x_hat.clip(0, 1)))
        if steps is None:
            error = metrics.distortion(config.metric, wanted, got)[0] * (pixels.size // 3)
        else:  # an error counts for less where the step is larger
            coefficients: Any = FilterBank(config).apply(
                {"params": weights["shared"]["bank"]}, got - wanted, method="analyse"
            )
            error = jnp.square(255 * coefficients / steps).sum() / 3
        return jnp.where(inside, unpack(bits, y.shape[2]), 0).sum() + lmbda * error

    return jax.grad(cost)(y)


def _synthesised(config: ModelConfig, networks: Any, weights: Params, forms: Forms, x: Array, gain: Array) -> Array:
    gain = gain.reshape(1, 1, 1, 1)
    if "g_s" not in networks:
        return family_of(config).transform("g_s", config, remat=True).apply({"params": weights["g_s"]}, x, gain)
    bound = Bound(networks["g_s"], weights["g_s"])
    return xla.run_for_gradient(bound, forms, x, gain, remat=not config.lapped)  # only the paper's g_s is that large


@functools.lru_cache(maxsize=8)
def _program(config: ModelConfig, family: Family, text: str, version: Hashable) -> programs.Program:
    """Returns the compiled gradient.

    The family and the code's version are in the key, as either may change. `text` is the networks' ops as JSON.
    """
    networks = {name: plan.ops_from_json(steps) for name, steps in json.loads(text).items()}
    function = functools.partial(_gradient, config, networks)
    return programs.Program(function, lambda weights, hyper, *rest: (hyper.shape, rest[-1] is None))


def _anneal(
    config: ModelConfig, program: Callable[..., Array], y: np.ndarray, quality: float, schedule: Schedule, sizes: Any
) -> np.ndarray:
    """Returns a better y for one piece. `sizes` are its uneven steps, or None."""
    lmbda = schedule.lambda_factor * config.lambda_at(quality)

    def gradient_at(y: np.ndarray, temperature: float, random: np.random.Generator) -> Array:
        settings = np.array([gain_at(config, quality), lmbda, temperature, schedule.noise_scale], np.float32)
        uniform = random.random(y.shape, np.float32) + np.float32(2**-26)
        return program(y, np.log(uniform / (1 - uniform)), settings, sizes)

    return anneal(gradient_at, y, schedule).clip(-LARGEST_LATENT, LARGEST_LATENT)


def _regions(
    model: Model, runner: Runner, cells: boxes.Extent, z_by_tile: Sequence[np.ndarray]
) -> Iterator[tuple[Box, np.ndarray]]:
    """Yields each tile and its Φh; or the whole picture, for a g_s that may look at all of it."""
    tiles = boxes.tiles(*cells)

    def hyper(box: Box, z_symbols: np.ndarray) -> np.ndarray:
        return to_float(runner.hyper(boxes.extent_of(box), to_fixed(z_symbols + model.params["prior"]["medians"])))

    if "g_s" not in runner.plans.networks:
        rows = [
            [hyper(box, z) for box, z in zip(tiles, z_by_tile, strict=True) if box[0].start == top]
            for top in sorted({box[0].start for box in tiles})
        ]
        yield (slice(0, cells[0]), slice(0, cells[1])), np.concatenate([np.concatenate(row, axis=1) for row in rows])
    else:
        for box, z_symbols in progress.track(list(zip(tiles, z_by_tile, strict=True)), "optimising", "tile"):
            yield box, hyper(box, z_symbols)


def descend(
    model: Model,
    runner: Runner,
    rgb: np.ndarray,
    y: np.ndarray,
    z_by_tile: Sequence[np.ndarray],
    quality: float,
    schedule: Schedule,
    uneven: StepSizes | None,
) -> np.ndarray:
    """Returns a better y. `rgb` is on a scale of 0 to 255, and `z_by_tile` holds each tile's z symbols."""
    config = model.config
    family = family_of(config)
    has_plan = "g_s" in runner.plans.networks
    networks = ("mem", "g_s") if has_plan else ("mem",)
    bound = {name: plan.bind(runner.plans, name, model.params) for name in networks}
    program = _program(
        config, family, json.dumps({name: each.ops for name, each in bound.items()}), code_version.of_the_model()
    )
    weights: Any = {name: each.constants for name, each in bound.items()}
    weights["shared"] = {name: model.params[name] for name in family.shared}
    weights = programs.put(weights | ({} if has_plan else {"g_s": family.transform_params("g_s", model.params)}))
    better = np.empty_like(y)
    for box, hyper in _regions(model, runner, (y.shape[0], y.shape[1]), z_by_tile):
        cells = boxes.extent_of(box)
        parts = (
            pieces.overlapping(cells, _LAPPED_PIECE if config.lapped else _PIECE, _HALO)
            if has_plan
            else [pieces.Piece(box, box, box, cells)]
        )
        for core, seen, inner, shape in progress.track(parts, "optimising"):
            shown = rgb[boxes.scaled(box, CELL)][boxes.scaled(seen, CELL)]
            pixels = pieces.on_canvas(shown.astype(np.float32), shape, CELL, fill=np.nan)
            fixed = programs.put(
                (pieces.on_canvas(hyper[seen], shape), pixels, np.array(boxes.extent_of(seen), np.int32))
            )
            sizes = uneven and programs.put(1 + pieces.on_canvas(uneven.within(box).within(seen).sizes() - 1, shape))
            start = pieces.on_canvas(y[box][seen], shape)
            latent = _anneal(config, functools.partial(program, weights, *fixed), start, quality, schedule, sizes)
            better[box][core] = latent[0][inner]
    return better
