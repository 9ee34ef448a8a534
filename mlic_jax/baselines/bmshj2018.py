"""Ballé, Minnen, Singh, Hwang and Johnston, "Variational image compression with a scale hyperprior", ICLR 2018."""

from typing import Any

import flax.linen as nn
from jax import Array

from mlic_jax import distributions as d
from mlic_jax import register_model
from mlic_jax.baselines.blocks import LOWEST_SCALE, check_sizes, down, up
from mlic_jax.layers import GDN, Conv


def analysis(n: int, m: int) -> nn.Module:
    check_sizes(channels=n, latent_channels=m)
    return nn.Sequential([down(n), GDN(), down(n), GDN(), down(n), GDN(), down(m)])


def synthesis(n: int) -> nn.Module:
    return nn.Sequential([up(n), GDN(inverse=True), up(n), GDN(inverse=True), up(n), GDN(inverse=True), up(3)])


class FactorizedPrior(nn.Module):
    channels: int = 128  # N
    latent_channels: int = 192  # M

    def setup(self) -> None:
        n, m = self.channels, self.latent_channels
        self.g_a = analysis(n, m)
        self.g_s = synthesis(n)
        self.prior = d.Factorized(m)

    def __call__(self, x: Array, code: Any) -> Array:
        return self.g_s(code(self.g_a(x), self.prior))


class ScaleHyperprior(nn.Module):
    channels: int = 128
    latent_channels: int = 192

    def setup(self) -> None:
        n, m = self.channels, self.latent_channels
        self.g_a = analysis(n, m)
        self.g_s = synthesis(n)
        self.prior = d.Factorized(n)
        self.h_a = nn.Sequential([Conv(n), nn.relu, down(n), nn.relu, down(n)])
        self.h_s = nn.Sequential([up(n), nn.relu, up(n), nn.relu, Conv(m)])  # the bound on σ does the last ReLU's work

    def __call__(self, x: Array, code: Any) -> Array:
        y = self.g_a(x)
        z_hat = code(self.h_a(abs(y)), self.prior)
        y_hat = code(y, d.Normal(0.0, d.at_least(self.h_s(z_hat), LOWEST_SCALE)))
        return self.g_s(y_hat)


register_model("bmshj2018-factorized", FactorizedPrior, multiple=16)
register_model("bmshj2018-hyperprior", ScaleHyperprior)
