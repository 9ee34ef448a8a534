"""The probability models of y and z, as bits for each element."""

import itertools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.model.config import ModelConfig
from mlic_jax.model.layers import Params, starting_at, uniform
from mlic_jax.ops.gradients import floor, round_through

LOWEST_SCALE = 0.11
LOGISTIC_SLOPE = 2.5  # makes a zero at the lowest scale about as cheap as under the normal distribution
_WIDTHS = (1, 3, 3, 3, 3, 1)


def _bits(mass: Array) -> Array:
    return -jnp.log2(floor(mass, 1e-9))


def conditional_bits(offset: Array, scale: Array, distribution: str = "normal") -> Array:
    """-log₂ of the mass within ½ of `offset` = y - μ. Both ends are taken in the lower tail, where float32 is fine."""
    distance, scale = jnp.abs(offset), floor(scale, LOWEST_SCALE)

    def cdf(x: Array) -> Array:
        return nn.sigmoid(LOGISTIC_SLOPE * x) if distribution == "logistic" else jax.lax.erfc(-x * 0.5**0.5) / 2

    return _bits(cdf((0.5 - distance) / scale) - cdf((-0.5 - distance) / scale))


def prior_logits(params: Params, z: Any, softplus: Callable = nn.softplus, tanh: Callable = jnp.tanh) -> Any:
    """The logit of z's CDF, for z [..., channels] (Ballé et al. 2018, appendix 6.1).

    The coding tables pass NumPy arrays and portable functions, so the order of these sums is part of the format.
    """
    t = z[..., None]
    for k, inputs in enumerate(_WIDTHS[:-1]):
        matrix = softplus(params[f"matrix{k}"])
        t = sum((matrix[..., j] * t[..., j, None] for j in range(inputs)), params[f"bias{k}"])
        if f"factor{k}" in params:
            t = t + tanh(params[f"factor{k}"]) * tanh(t)
    return t[..., 0]


def find_medians(params: Params) -> Array:
    """Where each channel's CDF crosses ½, by bisection."""

    def narrow(step: Array, middle: Array) -> Array:
        return middle - jnp.sign(prior_logits(params, middle)) * 256 * 0.5**step

    return jax.lax.fori_loop(0, 22, narrow, jnp.zeros_like(params["medians"]))


class FactorizedPrior(nn.Module):
    """Returns ẑ and its bits; with `noise`, the bits of z + noise."""

    config: ModelConfig

    @nn.compact
    def __call__(self, z: Array, noise: Array | None = None) -> tuple[Array, Array]:
        channels = z.shape[-1]
        spread = np.full((channels, 1, 1), 10.0)
        if self.config.lapped:  # three mean colours, then features that start small
            spread[:3, 0, 0], spread[3:] = (8, 3, 1.5), 0.5
        params = {"medians": self.param("medians", starting_at(0), (channels,))}
        for k, (inputs, outputs) in enumerate(itertools.pairwise(_WIDTHS)):
            start = np.log(np.expm1(spread ** (-1 / 5) / outputs))
            params[f"matrix{k}"] = self.param(f"matrix{k}", starting_at(start), (channels, outputs, inputs))
            params[f"bias{k}"] = self.param(f"bias{k}", uniform(0.5), (channels, outputs))
            if outputs > 1:
                params[f"factor{k}"] = self.param(f"factor{k}", starting_at(0), (channels, outputs))

        z_hat = round_through(z - params["medians"]) + params["medians"]
        v = z_hat if noise is None else z + noise
        lower, upper = prior_logits(params, jnp.stack([v - 0.5, v + 0.5]))
        side = jnp.where(lower + upper > 0, -1, 1)  # in the upper tail, float32 would cancel
        return z_hat, _bits(jnp.abs(nn.sigmoid(side * upper) - nn.sigmoid(side * lower)))
