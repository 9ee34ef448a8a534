"""LPIPS, DISTS and Wasserstein distortion."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mlic_jax.errors import MlicError
from mlic_jax.ops import sharding
from mlic_jax.perceptual import pretrained, vgg, windows
from mlic_jax.perceptual.pretrained import Weights

MIN_SIDE = 16  # VGG halves a picture four times
_SCALES = 3  # Wasserstein distortion also runs VGG on the picture at a half and at a quarter of its size
WASSERSTEIN_MIN_SIDE = MIN_SIDE << (_SCALES - 1)


def lpips(x: ArrayLike, x_hat: ArrayLike, weights: Weights | None = None) -> Array:
    """Returns LPIPS 0.1 on VGG-16 (Zhang et al., arXiv 1801.03924): Σ_layers mean Σ_c w_c (f_c / ‖f‖ − g_c / ‖g‖)².

    Args:
        x, x_hat: [b, h, w, 3] in [0, 1], with sides of 16 or more. f and g are their features.
        weights: from `perceptual.weights()`. Under `jax.jit`, pass them in as an argument of the compiled function,
            or VGG is compiled into it as constants.

    Returns:
        [b]; 0 for equal pictures.
    """
    return _measure("LPIPS", _lpips, MIN_SIDE, x, x_hat, weights)


def dists(x: ArrayLike, x_hat: ArrayLike, weights: Weights | None = None) -> Array:
    """Returns DISTS (Ding et al., arXiv 2004.07728), at the pictures' own size.

    It is Σ_c α_c (μ_f − μ_g)² / (μ_f² + μ_g²) + β_c σ²_(f−g) / (σ²_f + σ²_g), over the channels of the picture and of
    five layers, with means and variances over the whole picture. Arguments and result are as for `lpips`.
    """
    return _measure("DISTS", _dists, MIN_SIDE, x, x_hat, weights)


def wasserstein(x: ArrayLike, x_hat: ArrayLike, weights: Weights | None = None, *, log2_sigma: float = 3) -> Array:
    """Returns Wasserstein distortion as in Ballé et al. (arXiv 2412.00505): Σ mean (μ_f − μ_g)² + (σ_f − σ_g)².

    The means and deviations are local, so texture that is alike and not the same costs little. The sum is over the
    picture, and five layers of VGG-16 at each of three scales. Sides are 64 or more; the rest is as for `lpips`.

    Args:
        log2_sigma: statistics are pooled over about 2 ** log2_sigma pixels. At 0, features are compared one by one.
    """
    if not (isinstance(log2_sigma, int | float) and 0 <= log2_sigma <= 16):
        raise MlicError(f"log2_sigma must be a Python number from 0 to 16, not {log2_sigma!r}")
    distance = functools.partial(_wasserstein, log2_sigma=log2_sigma)
    return _measure("Wasserstein distortion", distance, WASSERSTEIN_MIN_SIDE, x, x_hat, weights)


def _measure(
    name: str, distance: Callable[..., Array], min_side: int, x: ArrayLike, x_hat: ArrayLike, weights: Weights | None
) -> Array:
    a = jnp.asarray(x)
    b = jnp.asarray(x_hat)
    if a.shape != b.shape or a.ndim != 4 or a.shape[3] != 3:
        raise MlicError(f"{name} takes two batches of one shape [b, h, w, 3], not {a.shape} and {b.shape}")
    if not all(jnp.issubdtype(batch.dtype, jnp.floating) for batch in (a, b)):
        raise MlicError(f"{name} takes floats in [0, 1], not {a.dtype} and {b.dtype}; divide 8-bit pictures by 255")
    if min(a.shape[1:3]) < min_side:
        raise MlicError(f"{name} needs sides of at least {min_side} pixels, not {a.shape[2]}×{a.shape[1]}")
    if not isinstance(a, jax.core.Tracer) and not isinstance(b, jax.core.Tracer) and a.size:
        _check_range(name, a, b)
    arguments = a.astype(jnp.float32), b.astype(jnp.float32), pretrained.weights() if weights is None else weights
    return sharding.with_auto_axes(distance, *arguments) if sharding.is_explicit(a) else distance(*arguments)


def _check_range(name: str, x: Array, x_hat: Array) -> None:
    """Refuses an original beyond [0, 1], give or take a filter's overshoot.

    An untrained model's x̂ may stray widely.
    """
    with jax.ensure_compile_time_eval():  # a compiled function may close over them
        original, decoded = (jnp.maximum(abs(each.astype(jnp.float32) - 0.5) - 0.5, 0) for each in (x, x_hat))
        if (original > 0.1).mean() > 0.01 or decoded.mean() > 1:
            low, high = min(float(x.min()), float(x_hat.min())), max(float(x.max()), float(x_hat.max()))
            raise MlicError(f"{name} takes pictures in the range [0, 1], and these go from {low:.3g} to {high:.3g}")


@jax.jit
def _lpips(x: Array, x_hat: Array, weights: Weights) -> Array:
    def directions(picture: Array) -> list[Array]:
        features = vgg.features(weights["vgg"], vgg.standardise(picture), vgg.max_pool)
        return [f * jax.lax.rsqrt(jnp.square(f).sum(3, keepdims=True) + 1e-12) for f in features]

    def maps(a: Array, b: Array) -> list[tuple[int, Array]]:
        layers = zip(weights["lpips"], directions(a), directions(b), strict=True)
        return [(2**i, (head * jnp.square(f - g)).sum(3, keepdims=True)) for i, (head, f, g) in enumerate(layers)]

    return jnp.concatenate([layer.mean for layer in windows.moments(maps, x, x_hat)], 1).sum(1)


@jax.jit
def _dists(x: Array, x_hat: Array, weights: Weights) -> Array:
    def features(picture: Array) -> list[Array]:
        return [picture, *vgg.features(weights["vgg"], vgg.standardise(picture), vgg.l2_pool)]

    def maps(a: Array, b: Array) -> list[tuple[int, Array]]:
        layers = zip((1, 1, 2, 4, 8, 16), features(a), features(b), strict=True)
        return [(stride, values) for stride, f, g in layers for values in (f, g, f - g)]

    # The paper has similarities. One minus each is written out here, which cancels nothing when the pictures are close.
    found = windows.moments(maps, x, x_hat)
    layers = list(zip(found[0::3], found[1::3], found[2::3], strict=True))
    texture = jnp.concatenate([gap.mean**2 / (f.mean**2 + g.mean**2 + 1e-6) for f, g, gap in layers], 1)
    structure = jnp.concatenate([gap.variance / (f.variance + g.variance + 1e-6) for f, g, gap in layers], 1)
    alpha = weights["dists"]["alpha"]
    beta = weights["dists"]["beta"]
    return (alpha * texture + beta * structure).sum(1) / (alpha + beta).sum()


@functools.partial(jax.jit, static_argnames="log2_sigma")
def _wasserstein(x: Array, x_hat: Array, weights: Weights, log2_sigma: float) -> Array:
    def features(picture: Array) -> list[Array]:
        picture = vgg.standardise(picture)
        found = [picture]
        for _ in range(_SCALES):
            found += vgg.features(weights["vgg"], picture, vgg.mean_pool)
            picture = _halve(picture)
        return found

    total = jnp.zeros(len(x), x.dtype)
    for f, g in zip(features(x), features(x_hat), strict=True):
        log2_stride = math.log2(x.shape[1] * x.shape[2] / (f.shape[1] * f.shape[2])) / 2
        total += _local_distance(f, g, max(log2_sigma - log2_stride, 0))
    return total


def _local_distance(f: Array, g: Array, log2_sigma: float) -> Array:
    """Mixes the two levels either side of log2_sigma.

    Level n of a pyramid has the statistics of about 2ⁿ positions.
    """
    wanted = jnp.full((1, *f.shape[1:3], 1), log2_sigma, f.dtype)
    total = (jax.nn.relu(1 - wanted) * jnp.square(f - g)).mean((1, 2, 3))
    powers = [f, g, f * f, g * g]
    for level in range(1, math.ceil(log2_sigma) + 1):
        powers = [vgg.blur(power) for power in powers]
        mean_f, mean_g, square_f, square_g = powers
        distance = jnp.square(mean_f - mean_g) + jnp.square(_deviation(mean_f, square_f) - _deviation(mean_g, square_g))
        total += (jax.nn.relu(1 - abs(wanted - level)) * distance).mean((1, 2, 3))
        powers = [power[:, ::2, ::2] for power in powers]
        wanted = _halve(wanted)  # its zero padding narrows the pooling at the borders, as in the authors' code
    return total


def _deviation(mean: Array, mean_square: Array) -> Array:
    """Returns the standard deviation. Its lower bound keeps the root's gradient finite where a map is flat."""
    return jnp.sqrt(jnp.maximum(mean_square - mean * mean, 1e-12))


def _halve(x: Array) -> Array:
    """Applies `blur` at a stride of 2, aligned as a convolution with SAME padding is."""
    return vgg.blur(x)[:, 1 - x.shape[1] % 2 :: 2, 1 - x.shape[2] % 2 :: 2]
