"""Rate plus λ · distortion."""

import contextlib
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from mlic_jax.errors import MlicError
from mlic_jax.forward.estimate import estimate
from mlic_jax.model import metrics, mlic
from mlic_jax.model.config import DEFAULT_QUALITY, ModelConfig, Params
from mlic_jax.model.priors import conditional_bits
from mlic_jax.training import distortions
from mlic_jax.training.config import TrainConfig
from mlic_jax.training.distortions import Distortion

Scores = dict[str, Array]


def rate_distortion(
    config: TrainConfig, params: Params, x: Array, keys: Array | None = None, distortion: Distortion | None = None
) -> tuple[Array, tuple[Scores, Array]]:
    """The loss on images x, then its parts and x̂.

    With a random key for each image this is the training loss, and a variable-rate model draws a
    quality for each. Without keys it is the evaluation loss at the default quality.
    """
    model, quality = config.model, None
    if model.variable_rate and keys is not None:
        draw = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, 2), dtype=jnp.float32))(keys)
        spans = [high - low for low, high in itertools.pairwise(config.qualities)]
        quality = config.qualities[0] + sum(span * (len(spans) * draw - i).clip(0, 1) for i, span in enumerate(spans))
    x_hat, bits = _forward(config, _cast_kernels(params, config.dtype), x, quality, keys)
    bpp = bits / (x.shape[1] * x.shape[2])
    level = DEFAULT_QUALITY if quality is None else quality
    distortion = distortions.find(config.distortion) if distortion is None else distortion
    errors = metrics.distortion(model.metric, x, x_hat) if distortion is None else distortion(x, x_hat)
    if (shape := getattr(errors, "shape", None)) != (len(x),):
        raise MlicError(f"distortion must return one value for each image, of shape {(len(x),)}, not {shape}")
    losses = bpp + model.lambda_at(level) * errors
    loss = jnp.mean(losses / mlic.gain_at(model, level))  # or the high rates would drown the low ones
    return loss, ({"loss": loss, "bpp": bpp.mean(), "psnr": metrics.psnr(x, x_hat).mean()}, x_hat)


def _forward(config: TrainConfig, params: Params, x: Array, quality: Any, keys: Array | None) -> tuple[Array, Array]:
    """x̂, and each image's bits."""
    model = config.model
    if not isinstance(model, ModelConfig):
        # Stock layers widen a bfloat16 kernel again, so their products are narrowed instead.
        with jax.default_matmul_precision("bfloat16") if config.dtype == "bfloat16" else contextlib.nullcontext():
            return estimate(model.forward, params, x, keys)
    out = mlic.MLIC(model, config.remat).apply({"params": params}, x, quality=quality, noise_keys=keys)
    assert isinstance(out, mlic.Output)
    y_bits = out.y_bits
    if config.fit_scales_to == "symbols" and keys is not None and not model.trellis:
        y_bits = _symbol_bits(out, keys, model.distribution)
    return out.x_hat, y_bits.sum(axis=(1, 2, 3)) + out.z_bits.sum(axis=(1, 2, 3))


def _symbol_bits(out: mlic.Output, keys: Array, distribution: str) -> Array:
    """The true cost of the rounded symbols, which trains σ, with the noisy cost's gradient for y and μ.

    Noise overstates σ where nearly every symbol is zero, as in the embedded model.
    """
    offset = out.y - out.means
    noisy = conditional_bits(offset + mlic.uniform_noise(keys, offset, 1), stop_gradient(out.scales), distribution)
    return conditional_bits(jnp.round(offset), out.scales, distribution) + (noisy - stop_gradient(noisy))


def _cast_kernels(params: Params, dtype: str) -> Params:
    """A convolution computes in its kernel's dtype. Rounding, priors and norms stay in float32."""
    return jax.tree_util.tree_map_with_path(
        lambda path, value: value.astype(dtype) if path[-1].key in ("kernel", "taps") else value, params
    )
