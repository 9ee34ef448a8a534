"""Layers with PyTorch's conventions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..ops.convolution import pixel_shuffle
from ..ops.gradients import lower_bound
from ..ops.layers import conv, depthwise, gelu, layer_norm

Initializer = Callable[[Array, tuple[int, ...]], Array]


def uniform(bound: float) -> Initializer:
    def initialize(key: Array, shape: tuple[int, ...]) -> Array:
        # Each new shape of random numbers is slow to compile, so they are drawn in a few sizes.
        size = math.prod(shape)
        draws = jax.random.uniform(key, (8 ** math.ceil(size.bit_length() / 3),), jnp.float32, -bound, bound)
        return lax.reshape(lax.slice(draws, (0,), (size,)), shape)

    return initialize


def starting_at(values: Any) -> Initializer:
    return lambda _, shape: jnp.zeros(shape, jnp.float32) + np.asarray(values, np.float32)


class Conv(nn.Module):
    """A convolution with a bias; at size 1, a linear layer."""

    features: int
    size: int = 3
    stride: int = 1
    gain: float = 1  # on the initial values

    @nn.compact
    def __call__(self, x: Array) -> Array:
        initializer = uniform(self.gain / math.sqrt(self.size**2 * x.shape[-1]))
        kernel = self.param("kernel", initializer, (self.size, self.size, x.shape[-1], self.features))
        bias = self.param("bias", initializer, (self.features,))
        return conv(x, kernel, bias, stride=self.stride)


class Depthwise(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        taps = self.param("taps", uniform(1 / 3), (3, 3, 1, x.shape[-1]))
        return depthwise(x, taps, self.param("bias", uniform(1 / 3), (x.shape[-1],)))


class LayerNorm(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        scale = self.param("scale", starting_at(1), (x.shape[-1],))
        return layer_norm(x, scale, self.param("bias", starting_at(0), (x.shape[-1],)))


class Stack(nn.Module):
    """Convolutions with GELU between them."""

    widths: Sequence[int]
    size: int = 3
    last_gain: float = 1

    @nn.compact
    def __call__(self, x: Array) -> Array:
        return stack(x, self.widths, self.size, self.last_gain)


def stack(x: Array, widths: Sequence[int], size: int = 3, last_gain: float = 1) -> Array:
    """Applies convolutions with GELU between them. Call it from a compact module."""
    for i, width in enumerate(widths):
        gain = last_gain if i == len(widths) - 1 else 1
        x = Conv(width, size, gain=gain, name=f"conv{i}")(gelu(x) if i else x)
    return x


def up(x: Array, features: int, name: str) -> Array:
    """Doubles the resolution. Call it from a compact module."""
    return pixel_shuffle(Conv(4 * features, name=name)(x))


GDN_PEDESTAL = 2.0**-36  # keeps a gradient where β or γ is zero
GDN_LEAST_BETA = 1e-6


def gdn_weights(module: nn.Module, width: int) -> tuple[Array, Array]:
    """Declares a module's β [width] and γ [width, width], which are stored as square roots, as in CompressAI."""

    def squared(name: str, start: np.ndarray, least: float) -> Array:
        root = module.param(name, starting_at(np.sqrt(start + GDN_PEDESTAL)), start.shape)
        return lower_bound(jnp.asarray(root), math.sqrt(least + GDN_PEDESTAL)) ** 2 - GDN_PEDESTAL

    return squared("beta", np.ones(width), GDN_LEAST_BETA), squared("gamma", 0.1 * np.eye(width), 0)


class GDN(nn.Module):
    """Generalized divisive normalization: x_i / √(β_i + Σ_j γ_ij x_j²), or the product if `inverse`."""

    inverse: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        beta, gamma = gdn_weights(self, x.shape[-1])
        energy = conv(x * x, gamma.T.astype(x.dtype)[None, None], beta).astype(beta.dtype)
        return (x * (jnp.sqrt(energy) if self.inverse else lax.rsqrt(energy))).astype(x.dtype)
