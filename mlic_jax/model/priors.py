"""The probability models of y and z, as bits for each element."""

import itertools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ops.gradients import lower_bound, round_through
from .config import Params
from .densities import LOGISTIC_SLOPE, LOWEST_SCALE, PRIOR_WIDTHS, cumulative_logits
from .layers import starting_at, uniform
from .sending import send


def bits_of(mass: Array) -> Array:
    """Returns −log₂ of a probability, but at most 29.9, as is the field's habit."""
    return -jnp.log2(lower_bound(mass, 1e-9))


def _cdf(x: Array, distribution: str) -> Array:
    """Returns the CDF at a scale of 1. It must be symmetric about 0."""
    return jax.nn.sigmoid(LOGISTIC_SLOPE * x) if distribution == "logistic" else jax.lax.erfc(-x * 0.5**0.5) / 2


def conditional_cdf(offset: Array, scale: Array, distribution: str = "normal") -> Array:
    """Returns the probability that y - μ is at most `offset`, under a "normal" or "logistic" distribution of that
    scale.
    """
    return _cdf(offset / lower_bound(jnp.asarray(scale), LOWEST_SCALE), distribution)


def conditional_bits(offset: Array, scale: Array, distribution: str = "normal") -> Array:
    """Returns the bits of each element of y: −log₂ of the probability within ½ of it.

        bits = conditional_bits(jnp.round(y - means), scales)  # in training, y - means + noise

    Args:
        offset: y − μ, of any shape.
        scale: σ, which broadcasts against it. One below 0.11 counts as 0.11.
        distribution: "normal" or "logistic".
    """
    distance = jnp.abs(offset)  # so both ends are in the lower tail, where float32 is fine
    scale = lower_bound(jnp.asarray(scale), LOWEST_SCALE)
    return bits_of(_cdf((0.5 - distance) / scale, distribution) - _cdf((-0.5 - distance) / scale, distribution))


def prior_logits(params: Params, z: Array) -> Array:
    """Returns the logit of z's CDF, for z [..., channels]."""
    return cumulative_logits(params, z, jax.nn.softplus, jnp.tanh)


def find_medians(params: Params) -> Array:
    """Returns where each channel's CDF crosses ½, within ±512.

    Each round tries 63 points at once, so four are enough.
    """
    points = np.arange(1, 64, dtype=np.float32).reshape(-1, *[1] * params["medians"].ndim)

    def narrow(low: Array, step: Any) -> tuple[Array, None]:
        return low + step * (prior_logits(params, low + step * points) < 0).sum(axis=0, dtype=low.dtype), None

    steps = np.float32(16) / np.float32(64) ** np.arange(4, dtype=np.float32)
    return jax.lax.scan(narrow, jnp.full_like(params["medians"], -512), steps)[0] + steps[-1] / 2


def prior_weights(module: nn.Module, spread: np.ndarray) -> dict[str, Any]:
    """Declares a module's weights for `prior_logits`. Each channel's density starts about as wide as its `spread`."""
    channels = len(spread)
    params = {"medians": module.param("medians", starting_at(0), (channels,))}
    for k, (inputs, outputs) in enumerate(itertools.pairwise(PRIOR_WIDTHS)):
        start = np.log(np.expm1(spread[:, None, None] ** (-1 / 5) / outputs))
        params[f"matrix{k}"] = module.param(f"matrix{k}", starting_at(start), (channels, outputs, inputs))
        params[f"bias{k}"] = module.param(f"bias{k}", uniform(0.5), (channels, outputs))
        if outputs > 1:
            params[f"factor{k}"] = module.param(f"factor{k}", starting_at(0), (channels, outputs))
    return params


def mass_between(lower: Array, upper: Array) -> Array:
    """Returns the probability between two points, from the CDF's logits there."""
    flip = lower + upper > 0  # in the upper tail, float32 would cancel
    lower, upper = jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)
    return abs(jax.nn.sigmoid(upper) - jax.nn.sigmoid(lower))


class FactorizedPrior(nn.Module):
    """The learned density of z. It returns ẑ and its bits, or with `noise` the bits of z + noise."""

    spread: Callable[[int], np.ndarray]  # from the number of channels, how wide each one's density starts

    @nn.compact
    def __call__(self, z: Array, noise: Array | None = None) -> tuple[Array, Array]:
        params = prior_weights(self, self.spread(z.shape[-1]))
        medians = params["medians"]

        def cdf(offset: Array) -> Array:
            return jax.nn.sigmoid(prior_logits(params, offset + medians))

        offsets = z - medians
        z_hat = send(round_through(offsets), offsets, cdf, "z") + medians
        v = z_hat if noise is None else z + noise
        return z_hat, bits_of(mass_between(*prior_logits(params, jnp.stack([v - 0.5, v + 0.5]))))
