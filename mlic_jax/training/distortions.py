"""The distortions that a config may name: the paper's two, the perceptual ones, and a user's own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jax import Array

from mlic_jax import metrics, perceptual
from mlic_jax.errors import MlicError
from mlic_jax.model.registry import Registry
from mlic_jax.model.schema import require

Distortion = Callable[..., Array]  # from x and x̂, one value for each image
METRICS = ("mse", "ms-ssim")
_PERCEPTUAL = (perceptual.lpips, perceptual.dists, perceptual.wasserstein)

DISTORTIONS: Registry[Distortion] = Registry("distortion", "register_distortion")
DISTORTIONS.entries |= {name: functools.partial(metrics.distortion, name) for name in METRICS}
DISTORTIONS.entries |= {distance.__name__: distance for distance in _PERCEPTUAL}


def register_distortion(name: str, distortion: Distortion) -> None:
    """Lets a config pick your own loss, with `distortion = name` or as one term of `distortion = { name = weight }`.

        def absolute_error(x, x_hat):
            return 255 * jnp.abs(x - x_hat).mean(axis=(1, 2, 3))

        mlic_jax.register_distortion("l1", absolute_error)

    Args:
        name: what the config and the log call it. The weights load without it.
        distortion: a JAX function that takes x and x̂ [b, h, w, 3], on a scale of 0 to 1, to [b]. Lower is better.
            If it has an argument `vgg`, that is passed `perceptual.weights()`.
    """
    require(name not in METRICS, "a distortion's name", f"other than {' and '.join(METRICS)}", name)
    require(callable(distortion), "a distortion", "a function of x and x_hat", distortion)
    DISTORTIONS.add(name, distortion)


def _unwrapped(distortion: Distortion) -> Distortion:
    while isinstance(distortion, functools.partial):
        distortion = distortion.func
    return distortion


def name_of(distortion: Distortion) -> str:
    """Returns what a run records of a function that it was handed."""
    distortion = _unwrapped(distortion)
    return getattr(distortion, "__name__", type(distortion).__name__)


def vgg_argument(distortion: Distortion) -> str | None:
    """Returns the argument in which it takes VGG's weights, if it does."""
    if _unwrapped(distortion) in _PERCEPTUAL:
        return "weights"
    return "vgg" if "vgg" in inspect.signature(distortion).parameters else None


def measure(name: str, distortion: Distortion, x: Array, x_hat: Array, vgg: Any) -> Array:
    """Returns each image's distortion [b]. Without `vgg`, one that needs those weights closes over them."""
    if argument := vgg_argument(distortion):
        distortion = functools.partial(distortion, **{argument: perceptual.weights() if vgg is None else vgg})
    errors = distortion(x, x_hat)
    if (shape := getattr(errors, "shape", None)) != (len(x),):
        raise MlicError(f"the distortion {name!r} must return one value for each image, {(len(x),)}, not {shape}")
    return errors
