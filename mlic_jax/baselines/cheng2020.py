"""Cheng, Sun, Takeuchi and Katto, "Learned image compression with discretized Gaussian mixture likelihoods and
attention modules", CVPR 2020. As in CompressAI's checkpoints, y has one normal distribution, and not a mixture.
"""

from typing import Any, ClassVar

import flax.linen as nn
from jax import Array

from mlic_jax import distributions as d
from mlic_jax import raster, register_model
from mlic_jax.baselines.blocks import Attention, check_sizes, down
from mlic_jax.baselines.mbt2018 import Context
from mlic_jax.layers import GDN, Conv, Dense, Subpixel, leaky_relu


class Residual(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = leaky_relu(Conv(x.shape[-1], name="conv1")(x))
        return x + leaky_relu(Conv(x.shape[-1], name="conv2")(main))


class ResidualDown(nn.Module):
    n: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = Conv(self.n, name="conv2")(leaky_relu(down(self.n, size=3, name="conv1")(x)))
        return GDN(name="gdn")(main) + Dense(self.n, name="skip")(x[:, ::2, ::2])


class ResidualUp(nn.Module):
    n: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = Conv(self.n, name="conv")(leaky_relu(Subpixel(self.n, name="subpel_conv")(x)))
        return GDN(inverse=True, name="igdn")(main) + Subpixel(self.n, name="upsample")(x)


class Anchor(nn.Module):
    channels: int = 128  # N, which y has too
    attends: ClassVar[bool] = False

    def setup(self) -> None:
        def attention() -> list[nn.Module]:
            return [Attention()] if self.attends else []

        check_sizes(2, channels=self.channels)
        n, wide, act = self.channels, self.channels * 3 // 2, leaky_relu
        self.g_a = nn.Sequential([
            ResidualDown(n), Residual(),
            ResidualDown(n), *attention(), Residual(),
            ResidualDown(n), Residual(),
            down(n, size=3), *attention(),
        ])  # fmt: skip
        self.g_s = nn.Sequential([
            *attention(), Residual(), ResidualUp(n),
            Residual(), ResidualUp(n),
            *attention(), Residual(), ResidualUp(n),
            Residual(), Subpixel(3),
        ])  # fmt: skip
        self.h_a = nn.Sequential([Conv(n), act, Conv(n), act, down(n, size=3), act, Conv(n), act, down(n, size=3)])
        self.h_s = nn.Sequential([Conv(n), act, Subpixel(n), act, Conv(wide), act, Subpixel(wide), act, Conv(2 * n)])
        self.prior = d.Factorized(n)
        self.context = Context(n)

    def __call__(self, x: Array, code: Any) -> Array:
        y = self.g_a(x)
        z_hat = code(self.h_a(y), self.prior)
        return self.g_s(raster(code, y, self.context, self.h_s(z_hat)))


class WithAttention(Anchor):
    attends: ClassVar[bool] = True


register_model("cheng2020-anchor", Anchor)
register_model("cheng2020-attn", WithAttention)
