"""The whole model, and its entropy model alone.

x ─► g_a ─► y ─────────────────────────────► MEM++ ─► ŷ ─► g_s ─► x̂
            └─► h_a ─► z ─► ẑ ─► h_s ─► Φh ─┘
"""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import MlicError
from ..ops import sharding
from ..ops.convolution import extend
from .config import CELL, DEFAULT_QUALITY, HYPER_CELL, ModelConfig, gain_at
from .families import family_of
from .mem import MEM
from .priors import FactorizedPrior
from .quantizers import quantizer_of


class Coded(NamedTuple):
    y_hat: Array
    y_bits: Array  # for each element
    z_bits: Array
    y: Array
    z: Array
    z_hat: Array
    means: Array
    scales: Array  # before the lower bound of 0.11


class Output(NamedTuple):
    x_hat: Array  # not clipped; the rest are as in `Coded`
    y_hat: Array
    y_bits: Array
    z_bits: Array
    y: Array
    z: Array
    z_hat: Array
    means: Array
    scales: Array


def uniform_noise(keys: Array, like: Array, stream: int | Array) -> Array:
    """Draws noise in ±½. Each image has its own key, so its noise does not depend on how the batch is split."""

    def draw(key: Array) -> Array:
        # Drawn flat, since XLA on a CPU takes many minutes to compile a draw of some small shapes, such as [8, 8, 12].
        return jax.random.uniform(jax.random.fold_in(key, stream), (math.prod(like.shape[1:]),), like.dtype, -0.5, 0.5)

    return jax.vmap(draw)(keys).reshape(len(keys), *like.shape[1:])


class _Hyperprior(nn.Module):
    """Takes y to ŷ and the bits. `MLIC` and `EntropyModel` share it, so that their weights have the same names."""

    config: ModelConfig
    remat: bool = False

    def setup(self) -> None:
        family = family_of(self.config)
        self.h_a = family.h_a(self.config)
        self.h_s = family.h_s(self.config)
        self.prior = FactorizedPrior(family.prior_spread)
        self.mem = MEM(self.config, self.remat)

    def code(self, y: Array, noise_keys: Array | None = None) -> Coded:
        z = self.h_a(extend(y, HYPER_CELL))
        z_hat, z_bits = self.prior(z, None if noise_keys is None else uniform_noise(noise_keys, z, 0))
        y_hat, means, scales = self.mem(y, self.h_s(z_hat)[:, : y.shape[1], : y.shape[2]])
        noise = None if noise_keys is None else uniform_noise(noise_keys, y, 1)
        y_bits = quantizer_of(self.config).bits(y - means, y_hat - means, scales, noise)
        return Coded(y_hat, y_bits, z_bits, y, z, z_hat, means, scales)

    @nn.nowrap
    def _run(self, method: str, x: Array, *others: Any) -> Any:
        """Calls a method. If the batch is split over explicit mesh axes, they are automatic within it."""
        if not sharding.is_explicit(x):
            return getattr(self, method)(jnp.asarray(x), *others)
        if self.is_initializing():
            getattr(self, method)(jnp.zeros((1, *x.shape[1:]), x.dtype))
        module, variables = self.unbind()
        return sharding.with_auto_axes(
            lambda x, others, variables: module.apply(variables, x, *others, method=method), x, others, variables
        )


class EntropyModel(_Hyperprior):
    """h_a, the prior of z, h_s and MEM++ as one module, for the latent of any autoencoder.

        model = EntropyModel(ModelConfig(channels=64, slices=(16,) * 4, context_width=16))  # M = 64
        params = model.init(key, y)["params"]
        out = model.apply({"params": params}, y, noise_keys=jax.random.split(key, len(y)))
        loss = out.y_bits.sum() + out.z_bits.sum() + my_distortion(my_decoder(out.y_hat))

    y is rounded to steps of 1, so your encoder sets the rate by its scale. A whole `MLIC`'s params will do as well.
    `LatentCodec` turns the same y into real bytes. `remat` trades memory in the backward pass for time.
    """

    def __call__(self, y: Array, *, noise_keys: Array | None = None) -> Coded:
        """Returns `y_hat`, `y_bits` and `z_bits` for each element, and `y`, `z`, `z_hat`, `means` and `scales`.

        Args:
            y: float [b, h, w, M], where M is the sum of `config.slices`.
            noise_keys: one random key for each row of the batch. With them, rates are those of training: of y and z
                plus uniform noise. Without them, they are the rates of the rounded values.
        """
        channels = self.config.latent_channels
        if y.ndim != 4 or y.shape[-1] != channels or not jnp.issubdtype(y.dtype, jnp.floating):
            raise MlicError(f"expected a float latent [batch, height, width, {channels}], not {y.dtype} {y.shape}")
        return self._run("code", y, noise_keys)


class MLIC(_Hyperprior):
    """MLIC++ and its variants, as a plain Flax module.

        model = MLIC(ModelConfig())
        params = jax.jit(model.init)(key, x)["params"]  # x is float [b, h, w, 3] in [0, 1]
        out = model.apply({"params": params}, x, noise_keys=jax.random.split(key, len(x)))
        bpp = (out.y_bits.sum() + out.z_bits.sum()) / x[..., 0].size
        loss = bpp + 0.025 * 255**2 * jnp.square(out.x_hat - x).mean()

    Attributes:
        config: the sizes, and which contexts are used.
        remat: saves memory in the backward pass, at the cost of a second forward pass.
    """

    def setup(self) -> None:
        super().setup()
        family = family_of(self.config)
        for name, build in family.shared.items():
            setattr(self, name, build(self.config))
        shared = {name: getattr(self, name) for name in family.shared}
        self.g_a, self.g_s = (build(self.config, self.remat, **shared) for build in (family.g_a, family.g_s))

    def __call__(self, x: Array, *, quality: float | Array | None = None, noise_keys: Array | None = None) -> Output:
        """Returns x̂ [b, h, w, 3], ŷ [b, h/16, w/16, M], the bits of each element of y and z, and more.

        Args:
            x: float [b, h, w, 3] in [0, 1], of any size.
            quality: 0 to 10, for all images or [b]; 4 if left out. A fixed-rate model takes none.
            noise_keys: one random key for each image. With them, rates are those of training: of y and z plus uniform
                noise. Without them, they are the rates of the rounded values.
        """
        if x.ndim != 4 or x.shape[-1] != 3 or not jnp.issubdtype(x.dtype, jnp.floating):
            raise MlicError(f"expected float images [batch, height, width, 3] in [0, 1], not {x.dtype} {x.shape}")
        if quality is not None and not self.config.variable_rate:
            raise MlicError("this model has one fixed rate, so it takes no quality")
        shape = () if quality is None else np.shape(quality)
        if shape[:1] not in ((), (1,), (len(x),)) or set(shape[1:]) - {1}:
            raise MlicError(f"quality must be one number, or one for each of the {len(x)} images, not of shape {shape}")
        return self._run("forward", x, quality, noise_keys)

    def forward(self, x: Array, quality: Any = None, noise_keys: Array | None = None) -> Output:
        quality = jnp.asarray(DEFAULT_QUALITY if quality is None else quality, np.float32)
        gain = gain_at(self.config, quality.reshape(-1, 1, 1, 1))
        coded = self.code(self.g_a(extend(x, CELL), gain), noise_keys)
        return Output(self.g_s(coded.y_hat, gain)[:, : x.shape[1], : x.shape[2]], *coded)
