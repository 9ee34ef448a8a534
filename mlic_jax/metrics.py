"""Distortions between batches of NHWC images in [0, 1], one value for each image."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax import ssim

_SCALE_WEIGHTS = ssim.SCALE_WEIGHTS.astype(np.float32)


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
    ssim.check_sides(*a.shape[1:3])
    return jnp.stack([term.mean(axis=(1, 2)) for term in ssim.term_maps(a, b, _blur, _halve)])


def _blur(x: Array) -> Array:
    """Blurs without padding. Shifted products stay in full float32 on every backend."""
    for axis in (1, 2):
        length = x.shape[axis] - len(ssim.WINDOW) + 1
        taps = (weight * jax.lax.slice_in_dim(x, i, i + length, axis=axis) for i, weight in enumerate(ssim.WINDOW))
        x = functools.reduce(jnp.add, taps)
    return x


def _halve(x: Array) -> Array:
    """Takes 2×2 means. An odd side gains a leading zero that counts, as in PyTorch's pooling."""
    x = jnp.pad(x, ((0, 0), (x.shape[1] % 2, 0), (x.shape[2] % 2, 0), (0, 0)))
    x = x[:, ::2] + x[:, 1::2]
    return (x[:, :, ::2] + x[:, :, 1::2]) / 4
