"""The paper's transforms: g_a, g_s, h_a and h_s."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from ..ops.layers import gelu
from .config import ModelConfig
from .layers import GDN, Conv, starting_at, up


class Transform(nn.Module):
    """g_a or g_s, which is called with x or ŷ and a gain [b, 1, 1, 1].

    The gain is 1 at quality 4 and for fixed-rate models, and grows with the rate. The paper's transforms can be called
    without it, and then leave y unscaled.
    """

    config: ModelConfig
    remat: bool = False

    @nn.nowrap
    def block(self, kind: type[nn.Module], features: int, name: str) -> nn.Module:
        return (nn.remat(kind) if self.remat else kind)(features, name=name)


class Residual(nn.Module):
    """Two convolutions beside a skip connection."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = gelu(Conv(self.features, name="conv2")(gelu(Conv(self.features, name="conv1")(x))))
        return main + (x if x.shape[-1] == self.features else Conv(self.features, 1, name="skip")(x))


class Down(nn.Module):
    """A residual block that halves the resolution, with GDN."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = Conv(self.features, name="conv2")(gelu(Conv(self.features, stride=2, name="conv1")(x)))
        return GDN(name="gdn")(main) + Conv(self.features, 1, stride=2, name="skip")(x)


class Up(nn.Module):
    """A residual block that doubles the resolution, with inverse GDN."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = Conv(self.features, name="conv")(gelu(up(x, self.features, "subpel_conv")))
        return GDN(inverse=True, name="igdn")(main) + up(x, self.features, "upsample")


class ChannelGains(nn.Module):
    """What a variable-rate model multiplies y by: the gain, to a learned power for each channel."""

    @nn.compact
    def __call__(self, gain: Array, channels: int) -> Array:
        return gain ** self.param("exponent", starting_at(1), (channels,))


class Analysis(Transform):
    """g_a: takes x [b, 16h, 16w, 3] to y [b, h, w, M]."""

    @nn.compact
    def __call__(self, x: Array, gain: Array | None = None) -> Array:
        n, m = self.config.channels, self.config.latent_channels
        x = self.block(Down, n, "block0")(x)
        x = self.block(Residual, n, "block1")(x)
        x = self.block(Down, n, "block2")(x)
        x = self.block(Residual, n, "block3")(x)
        x = self.block(Down, n, "block4")(x)
        x = self.block(Residual, n, "block5")(x)
        y = Conv(m, stride=2, name="block6")(x)
        if self.config.variable_rate and gain is not None:
            y = y * ChannelGains(name="gains")(gain, m)
        return y.astype(jnp.float32)


class Synthesis(Transform):
    """g_s: takes ŷ [b, h, w, M] to x̂ [b, 16h, 16w, 3]."""

    @nn.compact
    def __call__(self, y_hat: Array, gain: Array | None = None) -> Array:
        n, m = self.config.channels, self.config.latent_channels
        if self.config.variable_rate and gain is not None:
            y_hat = y_hat / ChannelGains(name="gains")(gain, m)
        x = self.block(Residual, m if self.config.layout == 2024 else n, "block0")(y_hat)
        x = self.block(Up, n, "block1")(x)
        x = self.block(Residual, n, "block2")(x)
        x = self.block(Up, n, "block3")(x)
        x = self.block(Residual, n, "block4")(x)
        x = self.block(Up, n, "block5")(x)
        x = self.block(Residual, n, "block6")(x)
        x = up(x, 3, "block7")
        return x.astype(jnp.float32)


class HyperAnalysis(nn.Module):
    """h_a: takes y [b, 4h, 4w, M] to z [b, h, w, N]."""

    config: ModelConfig

    @nn.compact
    def __call__(self, y: Array) -> Array:
        n = self.config.channels
        x = gelu(Conv(n, name="conv0")(y))
        x = gelu(Conv(n, name="conv1")(x))
        x = gelu(Conv(n, stride=2, name="conv2")(x))
        x = gelu(Conv(n, name="conv3")(x))
        return Conv(n, stride=2, name="conv4")(x).astype(jnp.float32)


class HyperSynthesis(nn.Module):
    """h_s: takes ẑ [b, h, w, N] to Φh [b, 4h, 4w, 2M]."""

    config: ModelConfig

    @nn.compact
    def __call__(self, z_hat: Array) -> Array:
        m = self.config.latent_channels
        x = gelu(Conv(m, name="conv0")(z_hat))
        x = gelu(up(x, m, "conv1"))
        x = gelu(Conv(3 * m // 2, name="conv2")(x))
        x = gelu(up(x, 3 * m // 2, "conv3"))
        return Conv(2 * m, name="conv4")(x)
