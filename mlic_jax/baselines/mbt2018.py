"""Minnen, Ballé and Toderici, "Joint autoregressive and hierarchical priors for learned image compression", 2018."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from mlic_jax import distributions as d
from mlic_jax import raster, register_model
from mlic_jax.baselines.blocks import down, normal, up
from mlic_jax.baselines.bmshj2018 import analysis, synthesis
from mlic_jax.layers import Conv, Dense, leaky_relu


class MeanScaleHyperprior(nn.Module):
    channels: int = 128  # N
    latent_channels: int = 192  # M

    def setup(self) -> None:
        n, m = self.channels, self.latent_channels
        self.g_a = analysis(n, m)
        self.g_s = synthesis(n)
        self.prior = d.Factorized(n)
        self.h_a = nn.Sequential([Conv(n), leaky_relu, down(n), leaky_relu, down(n)])
        self.h_s = nn.Sequential([up(m), leaky_relu, up(m * 3 // 2), leaky_relu, Conv(2 * m)])

    def __call__(self, x: Array, code: Any) -> Array:
        y = self.g_a(x)
        z_hat = code(self.h_a(y), self.prior)
        return self.g_s(code(y, normal(self.h_s(z_hat))))


class Context(nn.Module):
    """The context model, which is a masked 5×5 convolution, and the entropy parameters."""

    m: int

    def setup(self) -> None:
        m = self.m
        self.masked = Dense(2 * m)
        self.parameters = nn.Sequential([Dense(m * 10 // 3), leaky_relu, Dense(m * 8 // 3), leaky_relu, Dense(2 * m)])

    def __call__(self, earlier: Array, psi: Array) -> d.Normal:
        return normal(self.parameters(jnp.concatenate([psi, self.masked(earlier)], axis=-1)))


class JointPriors(MeanScaleHyperprior):
    channels: int = 192

    def setup(self) -> None:
        super().setup()
        self.context = Context(self.latent_channels)

    def __call__(self, x: Array, code: Any) -> Array:
        y = self.g_a(x)
        z_hat = code(self.h_a(y), self.prior)
        return self.g_s(raster(code, y, self.context, self.h_s(z_hat)))


register_model("mbt2018-mean", MeanScaleHyperprior)
register_model("mbt2018", JointPriors)
