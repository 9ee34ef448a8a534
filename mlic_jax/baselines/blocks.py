"""What several baselines share."""

import functools
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from mlic_jax import MlicError
from mlic_jax import distributions as d
from mlic_jax.layers import Conv, ConvTranspose, Dense

LOWEST_SCALE = 0.11

down = functools.partial(Conv, size=5, stride=2)  # halves the resolution
up = functools.partial(ConvTranspose, size=5, stride=2)  # doubles it


def check_sizes(multiple: int = 1, count: int | None = None, **sizes: Any) -> None:
    """Refuses a size that is not a width, or with `count` a tuple of that many widths."""
    for name, value in sizes.items():
        widths = [value] if count is None else value
        if len(widths) != (count or 1) or not all(type(n) is int and n > 0 and n % multiple == 0 for n in widths):
            rule = f"a positive multiple of {multiple}" if multiple > 1 else "a positive whole number"
            each = "" if count is None else f"a list of {count or 'widths'}, each "
            raise MlicError(f"model.{name} must be {each}{rule}, not {value!r}")


def normal(parameters: Array) -> d.Normal:
    """Returns the Normal whose parameters are given as the scales, followed by the means."""
    scale, mean = jnp.split(parameters, 2, axis=-1)
    return d.Normal(mean, d.at_least(scale, LOWEST_SCALE))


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
            trunk = nn.relu(Bottleneck(name=f"trunk{i}")(trunk))
            mask = nn.relu(Bottleneck(name=f"mask{i}")(mask))
        return x + trunk * nn.sigmoid(Dense(x.shape[-1], name="gate")(mask))
