"""VGG-16's features, and the three ways in which the distances pool between its stages. Arrays are NHWC."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)


def standardise(x: Array) -> Array:
    return (x - _IMAGENET_MEAN) / _IMAGENET_DEVIATION


def features(stages: Any, x: Array, pool: Callable[[Array], Array]) -> list[Array]:
    """Returns relu1_2, relu2_2, relu3_3, relu4_3 and relu5_3 of a standardised picture."""
    found: list[Array] = []
    for stage in stages:
        if found:
            x = pool(x)
        for layer in stage:
            x = jax.lax.conv_general_dilated(x, layer["kernel"], (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC"))
            x = jax.nn.relu(x + layer["bias"])
        found.append(x)
    return found


def blur(x: Array) -> Array:
    """Applies the binomial filter [1, 2, 1] / 4 along both axes, with zeros outside."""
    x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
    x = x[:, :-2] + 2 * x[:, 1:-1] + x[:, 2:]
    return (x[:, :, :-2] + 2 * x[:, :, 1:-1] + x[:, :, 2:]) / 16


def max_pool(x: Array) -> Array:
    return _blocks(x).max((2, 4))


def mean_pool(x: Array) -> Array:
    return _blocks(x).mean((2, 4))


def l2_pool(x: Array) -> Array:
    return jnp.sqrt(blur(x * x)[:, ::2, ::2] + 1e-12)


def _blocks(x: Array) -> Array:
    """Reshapes to [b, h / 2, 2, w / 2, 2, c]. An odd last row or column is dropped."""
    b, h, w, c = x.shape
    return x[:, : h - h % 2, : w - w % 2].reshape(b, h // 2, 2, w // 2, 2, c)
