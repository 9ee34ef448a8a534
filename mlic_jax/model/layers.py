"""Layers with PyTorch's conventions. Given int32 inputs and exact weights they run exactly, except GDN and strides.

`canvas.clear` does nothing, except in the codec's compiled programs, which pad a picture to one of a few shapes.
"""

import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.engine import exact, primitives
from mlic_jax.model.config import Params
from mlic_jax.ops import canvas, convolution, xp
from mlic_jax.ops.gradients import floor

Initializer = Callable[[Array, tuple[int, ...]], Array]
ONLY_SHAPES = contextvars.ContextVar("only shapes", default=False)  # while it is set, missing weights are zeros


def uniform(bound: float) -> Initializer:
    def initialize(key: Array, shape: tuple[int, ...]) -> Array:
        # Each new shape of random numbers is slow to compile, so they are drawn in a few sizes.
        size = math.prod(shape)
        draws = jax.random.uniform(key, (8 ** math.ceil(size.bit_length() / 3),), jnp.float32, -bound, bound)
        return draws[:size].reshape(shape)

    return initialize


def starting_at(values: Any) -> Initializer:
    return lambda _, shape: jnp.broadcast_to(jnp.asarray(values, jnp.float32), shape)


def weight(module: nn.Module, name: str, initializer: Initializer, *shape: int) -> Any:
    """`module.param`, except that the stored value may be in its exact form, and that nothing is traced to check it."""
    stored: Any = module.get_variable("params", name)
    if isinstance(stored, exact.Weights) or getattr(stored, "shape", None) == shape:
        return stored
    if stored is None and ONLY_SHAPES.get():
        return module.variable("params", name, np.zeros, shape, np.float32).value
    return module.param(name, initializer, shape)


def exact_params(params: Params) -> Params:
    """The weights that make these layers compute in integers."""

    def convert(path: tuple[Any, ...], value: Any) -> Any:
        name, value = path[-1].key, np.asarray(value)
        if name == "kernel":
            return exact.dense_weights(value)
        if name in ("taps", "scale"):
            return exact.channel_weights(value)
        bound = exact.LIMIT >> 2 if name == "position_table" else exact.LIMIT  # it is added without saturation
        return np.clip(exact.to_fixed(value), -bound, bound)

    return jax.tree_util.tree_map_with_path(convert, params)


class Conv(nn.Module):
    """A convolution with a bias; at size 1, a linear layer."""

    features: int
    size: int = 3
    stride: int = 1
    gain: float = 1  # on the initial values

    @nn.compact
    def __call__(self, x: Array) -> Array:
        initializer = uniform(self.gain / math.sqrt(self.size**2 * x.shape[-1]))
        kernel = weight(self, "kernel", initializer, self.size, self.size, x.shape[-1], self.features)
        bias = weight(self, "bias", initializer, self.features)
        x = canvas.clear(x) if self.size > 1 else x
        return primitives.conv(x, kernel, bias) if self.stride == 1 else primitives.conv(x, kernel, bias, self.stride)


class Depthwise(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        taps = weight(self, "taps", uniform(1 / 3), 3, 3, 1, x.shape[-1])
        return primitives.depthwise(canvas.clear(x), taps, weight(self, "bias", uniform(1 / 3), x.shape[-1]))


class LayerNorm(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        scale = weight(self, "scale", starting_at(1), x.shape[-1])
        return primitives.layer_norm(x, scale, weight(self, "bias", starting_at(0), x.shape[-1]))


class Stack(nn.Module):
    """Convolutions with GELU between them."""

    widths: Sequence[int]
    size: int = 3
    last_gain: float = 1

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for i, width in enumerate(self.widths):
            gain = self.last_gain if i == len(self.widths) - 1 else 1
            x = Conv(width, self.size, gain=gain, name=f"conv{i}")(primitives.gelu(x) if i else x)
        return x


def up(x: Array, features: int, name: str) -> Array:
    """Doubles the resolution. Call it from a compact module."""
    return convolution.pixel_shuffle(Conv(4 * features, name=name)(x))


class GDN(nn.Module):
    """x_i / sqrt(β_i + Σ_j γ_ij x_j²), or the product if inverse. β and γ are stored as square roots."""

    inverse: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        pedestal, width = 2.0**-36, x.shape[-1]
        beta = weight(self, "beta", starting_at(math.sqrt(1 + pedestal)), width)
        gamma = weight(self, "gamma", starting_at(np.sqrt(0.1 * np.eye(width) + pedestal)), width, width)
        beta = floor(beta, math.sqrt(1e-6 + pedestal)) ** 2 - pedestal
        gamma = floor(gamma, math.sqrt(pedestal)) ** 2 - pedestal
        energy = primitives.conv(x * x, gamma.T.astype(x.dtype)[None, None], beta).astype(beta.dtype)
        return (x * (xp.sqrt(energy) if self.inverse else primitives.rsqrt(energy))).astype(x.dtype)
