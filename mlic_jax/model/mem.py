"""MEM++ as one module: the slice loop of entropy.py, with y rounded in each pass."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from ..ops import checkerboard
from .config import ModelConfig
from .entropy import SLICE_METHODS, Prediction, join, rebuild, unpack
from .families import family_of
from .priors import conditional_cdf
from .quantizers import quantizer_of
from .sending import send


class Latents(NamedTuple):
    y_hat: Array
    means: Array
    scales: Array  # before the lower bound of 0.11


class MEM(nn.Module):
    """MEM++ in float, on any latent and any side information.

        model = MEM(ModelConfig(slices=(16,) * 4, context_width=16))  # M = 64
        params = jax.jit(model.init)(key, y, side)["params"]
        y_hat, means, scales = model.apply({"params": params}, y, side)
        bits = conditional_bits(jnp.round(y - means), scales)  # from mlic_jax.model.priors

    Attributes:
        config: the slices, whose widths add up to M, and which contexts are used.
        remat: saves memory in the backward pass, at the cost of a second forward pass.
    """

    config: ModelConfig
    remat: bool = False

    def setup(self) -> None:
        kind: Any = family_of(self.config).slice
        kind = nn.remat(kind, methods=SLICE_METHODS) if self.remat else kind
        self.slices = [kind(self.config, i) for i in range(len(self.config.slices))]

    def __call__(self, y: Array, hyper: Array, rounding: Callable[[Array], Array] | None = None) -> Latents:
        """Returns ŷ, μ and σ, each [b, h, w, M].

        Args:
            y: the latent, float [b, h, w, M].
            hyper: the side information Φh, [b, h, w, 2M].
            rounding: quantises y − μ in each pass. By default it is rounded, or searched for in the config's trellis.
        """
        quantizer = quantizer_of(self.config)
        inside = jnp.ones((1, *y.shape[1:3], 1), bool)

        def quantize(index: int, half: int, prediction: Prediction) -> Array:
            offsets = checkerboard.take(y[..., self.config.channels_of(index)], half) - prediction.mean
            if rounding:
                return rounding(offsets) + prediction.mean
            where = checkerboard.take(inside, half)  # an odd width gains a column
            cdf = functools.partial(conditional_cdf, scale=prediction.scale, distribution=self.config.distribution)
            return send(quantizer(offsets, prediction.scale, where), offsets, cdf, "y", where) + prediction.mean

        slices, predictions = rebuild(self.slices, hyper, quantize)
        scales, means = (unpack(passes, y.shape[2]) for passes in zip(*predictions, strict=True))
        return Latents(join(*slices), means, scales)
