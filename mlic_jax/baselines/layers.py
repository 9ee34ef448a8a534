"""What several baselines share. Padding and initial weights follow PyTorch, in which their checkpoints were trained.

Files depend on the order of the operations that lead to a distribution, so no formula is left to a library.
"""

import functools
import math
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax import MlicError
from mlic_jax import distributions as d
from mlic_jax.ops import convolution, resampling

LOWEST_SCALE = 0.11
_UNIFORM = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")

Dense = functools.partial(nn.Dense, kernel_init=_UNIFORM)  # a 1×1 convolution


def check_sizes(multiple: int = 1, count: int | None = None, **sizes: Any) -> None:
    """Each is a width, or with `count` that many of them."""
    for name, value in sizes.items():
        widths = [value] if count is None else value
        if len(widths) != (count or 1) or not all(type(n) is int and n > 0 and n % multiple == 0 for n in widths):
            rule = f"a positive multiple of {multiple}" if multiple > 1 else "a positive whole number"
            each = "" if count is None else f"a list of {count or 'widths'}, each "
            raise MlicError(f"model.{name} must be {each}{rule}, not {value!r}")


def leaky_relu(x: Array) -> Array:
    return jnp.where(x < 0, 0.01 * x, x)


def normal(parameters: Array) -> d.Normal:
    """From the scales, followed by the means."""
    scale, mean = jnp.split(parameters, 2, axis=-1)
    return d.Normal(mean, d.at_least(scale, LOWEST_SCALE))


class Conv(nn.Module):
    """A convolution that keeps the resolution."""

    features: int
    size: int = 3

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", _UNIFORM, (self.size, self.size, x.shape[-1], self.features))
        return self.convolve(x, kernel.astype(x.dtype)) + self.param("bias", nn.initializers.zeros, (self.features,))

    @nn.nowrap
    def convolve(self, x: Array, kernel: Array) -> Array:
        return convolution.conv(x, kernel)


class Down(Conv):
    """One that halves it."""

    size: int = 5

    @nn.nowrap
    def convolve(self, x: Array, kernel: Array) -> Array:
        return resampling.conv_down(x, kernel)


class Up(Conv):
    """A transposed one, which doubles it."""

    size: int = 5

    @nn.nowrap
    def convolve(self, x: Array, kernel: Array) -> Array:
        return resampling.conv_up(x, kernel)


class Depthwise(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", _UNIFORM, (3, 3, 1, x.shape[-1])).astype(x.dtype)
        return convolution.depthwise(x, kernel) + self.param("bias", nn.initializers.zeros, x.shape[-1:])


class GDN(nn.Module):
    """x_i / √(β_i + Σ_j γ_ij x_j²), or the product if inverse. β and γ are stored as square roots."""

    inverse: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        def squared(name: str, start: np.ndarray, least: float) -> Array:
            pedestal = 2.0**-36  # keeps a gradient at zero
            root = self.param(name, lambda _: jnp.asarray(np.sqrt(start + pedestal), jnp.float32))
            return d.at_least(root, math.sqrt(least + pedestal)) ** 2 - pedestal

        beta, gamma = squared("beta", np.ones(x.shape[-1]), 1e-6), squared("gamma", 0.1 * np.eye(x.shape[-1]), 0)
        norm = jnp.sqrt(beta + (x * x) @ gamma.T)
        return x * norm if self.inverse else x / norm


class Bottleneck(nn.Module):
    """A residual block that narrows to half the channels."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        narrow = nn.relu(Dense(x.shape[-1] // 2, name="conv1")(x))
        narrow = nn.relu(Conv(x.shape[-1] // 2, name="conv2")(narrow))
        return x + Dense(x.shape[-1], name="conv3")(narrow)


class Attention(nn.Module):
    """Cheng et al.'s simplified attention: a trunk, gated by a mask."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        trunk = mask = x
        for i in range(3):
            trunk, mask = nn.relu(Bottleneck(name=f"trunk{i}")(trunk)), nn.relu(Bottleneck(name=f"mask{i}")(mask))
        return x + trunk * nn.sigmoid(Dense(x.shape[-1], name="gate")(mask))
