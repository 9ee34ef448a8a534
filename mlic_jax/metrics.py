"""Distortions between batches of NHWC images in [0, 1], one value for each image."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.errors import MlicError

_SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333], np.float32)  # Wang, Simoncelli and Bovik, 2003
_WINDOW = np.exp(-((np.arange(11) - 5) ** 2) / (2 * 1.5**2))
_WINDOW = (_WINDOW / _WINDOW.sum()).astype(np.float32)
MS_SSIM_MIN_SIDE = 161  # the window must fit after four halvings


def mse(a: Array, b: Array) -> Array:
    return jnp.mean(jnp.square(a - b), axis=tuple(range(1, jnp.ndim(a))))


def psnr(a: Array, b: Array) -> Array:
    return -10 * jnp.log10(jnp.maximum(mse(a, b), 1e-10))


def distortion(metric: str, a: Array, b: Array) -> Array:
    """Returns what λ multiplies in the paper's loss."""
    if metric == "mse":
        return 255**2 * mse(a, b)
    # One negative term makes MS-SSIM a flat zero, as random weights can. Its shortfall gives a way out.
    terms = jax.jit(_scale_terms)(a, b)
    return 1 - _weighted_product(terms) + jnp.maximum(-terms, 0).mean(axis=(0, 2))


@jax.jit
def ms_ssim(a: Array, b: Array) -> Array:
    """Returns five-scale SSIM as `pytorch-msssim` defines it: for each channel, then averaged."""
    return _weighted_product(_scale_terms(a, b))


def _weighted_product(terms: Array) -> Array:
    """A negative term counts as 0. The power's gradient is infinite there, so it is kept out."""
    powers = jnp.where(terms > 1e-8, jnp.maximum(terms, 1e-8) ** _SCALE_WEIGHTS[:, None, None], 0)
    return powers.prod(axis=0).mean(axis=-1)


def _scale_terms(a: Array, b: Array) -> Array:
    """Returns each scale's term, as [scales, batch, channels]."""
    if min(a.shape[1:3]) < MS_SSIM_MIN_SIDE:
        raise MlicError(f"MS-SSIM needs sides of at least {MS_SSIM_MIN_SIDE} pixels, not {a.shape[2]}×{a.shape[1]}")
    terms = []
    for scale in range(len(_SCALE_WEIGHTS)):
        # Variances do not depend on the offset, and float32 cancels less around zero.
        u, v = a - 0.5, b - 0.5
        mean_u, mean_v = _blur(u), _blur(v)
        covariance = _blur(u * v) - mean_u * mean_v
        variances = _blur(u * u + v * v) - mean_u**2 - mean_v**2
        term = (2 * covariance + 0.03**2) / (variances + 0.03**2)
        if scale == len(_SCALE_WEIGHTS) - 1:
            mean_a, mean_b = mean_u + 0.5, mean_v + 0.5
            term *= (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
        terms.append(term.mean(axis=(1, 2)))
        a, b = _halve(a), _halve(b)
    return jnp.stack(terms)


def _blur(x: Array) -> Array:
    """Blurs without padding. Shifted products stay in full float32 on every backend."""
    for axis in (1, 2):
        length = x.shape[axis] - len(_WINDOW) + 1
        taps = (weight * jax.lax.slice_in_dim(x, i, i + length, axis=axis) for i, weight in enumerate(_WINDOW))
        x = functools.reduce(jnp.add, taps)
    return x


def _halve(x: Array) -> Array:
    """Takes 2×2 means. An odd side gains a leading zero that counts, as in PyTorch's pooling."""
    x = jnp.pad(x, ((0, 0), (x.shape[1] % 2, 0), (x.shape[2] % 2, 0), (0, 0)))
    x = x[:, ::2] + x[:, 1::2]
    return (x[:, :, ::2] + x[:, :, 1::2]) / 4
