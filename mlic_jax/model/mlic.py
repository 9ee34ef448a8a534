"""The whole model.

x ─► g_a ─► y ─────────────────────────────► MEM++ ─► ŷ ─► g_s ─► x̂
            └─► h_a ─► z ─► ẑ ─► h_s ─► Φh ─┘
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from mlic_jax.errors import MlicError
from mlic_jax.model import lapped, transforms
from mlic_jax.model.config import CELL, DEFAULT_QUALITY, HYPER_CELL, ModelConfig
from mlic_jax.model.entropy import MEM
from mlic_jax.model.filterbank import FilterBank
from mlic_jax.model.layers import Params
from mlic_jax.model.priors import FactorizedPrior, conditional_bits
from mlic_jax.ops.convolution import extend

_SMALLEST = jax.ShapeDtypeStruct((1, 64, 64, 3), jnp.float32)


class Output(NamedTuple):
    x_hat: Array  # not clipped
    y_hat: Array
    y_bits: Array  # for each element
    z_bits: Array
    y: Array
    z: Array
    z_hat: Array
    means: Array
    scales: Array  # before the floor of 0.11


class Networks(NamedTuple):
    g_a: transforms.Transform
    g_s: transforms.Transform
    h_a: nn.Module
    h_s: nn.Module


def networks(config: ModelConfig, remat: bool = False, bank: FilterBank | None = None) -> Networks:
    if config.lapped:
        bank = bank or FilterBank(config)
        g = lapped.LappedAnalysis(config, remat, bank=bank), lapped.LappedSynthesis(config, remat, bank=bank)
        return Networks(*g, lapped.LappedHyperAnalysis(config), lapped.LappedHyperSynthesis(config))
    g_a, g_s = transforms.Analysis(config, remat), transforms.Synthesis(config, remat)
    return Networks(g_a, g_s, transforms.HyperAnalysis(config), transforms.HyperSynthesis(config))


def transform_params(params: Params, name: str) -> Params:
    """What g_a or g_s needs to run alone. Lapped ones share their filter bank."""
    return {**params[name], "bank": params["bank"]} if "bank" in params else params[name]


def gain_at(config: ModelConfig, quality: Any) -> Any:
    """√(λ / λ at quality 4): at the best trade, the quantisation step falls as 1 / √λ."""
    return (config.lambda_at(quality) / config.lambda_at(DEFAULT_QUALITY)) ** 0.5


def uniform_noise(keys: Array, like: Array, stream: int) -> Array:
    """In ±½. Each image has its own key, so its noise does not depend on how the batch is split."""
    draw = lambda key: jax.random.uniform(jax.random.fold_in(key, stream), like.shape[1:], like.dtype, -0.5, 0.5)  # noqa: E731
    return jax.vmap(draw)(keys)


class MLIC(nn.Module):
    """MLIC++ and its variants. `remat` trades memory in the backward pass for a second forward pass."""

    config: ModelConfig
    remat: bool = False

    def setup(self) -> None:
        self.bank = FilterBank(self.config) if self.config.lapped else None
        self.g_a, self.g_s, self.h_a, self.h_s = networks(self.config, self.remat, self.bank)
        self.prior = FactorizedPrior(self.config)
        self.mem = MEM(self.config, self.remat)

    def __call__(self, x: Array, *, quality: float | Array | None = None, noise_keys: Array | None = None) -> Output:
        """Codes x: float [b, h, w, 3] in [0, 1], of any size.

        Args:
            quality: 1 to 6, for all images or [b]; 4 if left out. A fixed-rate model takes none.
            noise_keys: one random key for each image. With them, rates are those of training: of y and z
                plus uniform noise. Without them, they are the rates of the rounded values.
        """
        if x.ndim != 4 or x.shape[-1] != 3 or not jnp.issubdtype(x.dtype, jnp.floating):
            raise MlicError(f"expected float images [batch, height, width, 3] in [0, 1], not {x.dtype} {x.shape}")
        if quality is not None and not self.config.variable_rate:
            raise MlicError("this model has one fixed rate, so it takes no quality")
        quality = jnp.asarray(DEFAULT_QUALITY if quality is None else quality, jnp.float32)
        gain = gain_at(self.config, quality.reshape(-1, 1, 1, 1))

        y = self.g_a(extend(x, CELL), gain)
        z = self.h_a(extend(y, HYPER_CELL))
        z_hat, z_bits = self.prior(z, None if noise_keys is None else uniform_noise(noise_keys, z, 0))
        y_hat, means, scales = self.mem(y, self.h_s(z_hat)[:, : y.shape[1], : y.shape[2]])
        offset = jnp.round(y - means) if noise_keys is None else y + uniform_noise(noise_keys, y, 1) - means
        y_bits = conditional_bits(offset, scales, self.config.distribution)
        x_hat = self.g_s(y_hat, gain)[:, : x.shape[1], : x.shape[2]]
        return Output(x_hat, y_hat, y_bits, z_bits, y, z, z_hat, means, scales)


def initial_params(config: ModelConfig, key: Array) -> Params:
    return MLIC(config).lazy_init(key, _SMALLEST)["params"]


def param_shapes(config: ModelConfig) -> Params:
    return jax.eval_shape(MLIC(config).init, jax.random.key(0), _SMALLEST)["params"]
