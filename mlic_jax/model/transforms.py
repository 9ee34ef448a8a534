"""The paper's transforms: g_a, g_s, h_a and h_s."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from ..ops.layers import gelu
from .config import CELL, ModelConfig, Stage
from .layers import GDN, Conv, starting_at, up


class Transform(nn.Module):
    """g_a or g_s. `gain` [b, 1, 1, 1] is 1 at quality 4 and for fixed-rate models, and grows with the rate."""

    config: ModelConfig
    remat: bool = False

    @property
    def stages(self) -> tuple[Stage, ...]:
        raise NotImplementedError

    def stage(self, index: int, x: Array, gain: Array) -> Array:
        raise NotImplementedError

    def __call__(self, x: Array, gain: Array) -> Array:
        for index in range(len(self.stages)):
            x = self.stage(index, x, gain)
        return x.astype(jnp.float32)

    @nn.nowrap
    def block(self, kind: type[nn.Module], features: int, index: int) -> nn.Module:
        return (nn.remat(kind) if self.remat else kind)(features, name=f"block{index}")


class Residual(nn.Module):
    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = gelu(Conv(self.features, name="conv2")(gelu(Conv(self.features, name="conv1")(x))))
        return main + (x if x.shape[-1] == self.features else Conv(self.features, 1, name="skip")(x))


class Down(nn.Module):
    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        main = Conv(self.features, name="conv2")(gelu(Conv(self.features, stride=2, name="conv1")(x)))
        return GDN(name="gdn")(main) + Conv(self.features, 1, stride=2, name="skip")(x)


class Rise(nn.Module):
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
    @property
    def stages(self) -> tuple[Stage, ...]:
        return Stage(CELL, 4, reach=1, piece=24), Stage(4, 1, reach=3, piece=64)

    @nn.compact
    def stage(self, index: int, x: Array, gain: Array) -> Array:
        for i in (0, 1, 2) if index == 0 else (3, 4, 5):
            x = self.block(Residual if i % 2 else Down, self.config.channels, i)(x)
        if index == 0:
            return x
        y = Conv(self.config.latent_channels, stride=2, name="block6")(x)
        return y * ChannelGains(name="gains")(gain, y.shape[-1]) if self.config.variable_rate else y


class Synthesis(Transform):
    @property
    def stages(self) -> tuple[Stage, ...]:
        return Stage(1, 4, reach=6, piece=48), Stage(4, CELL, reach=1, piece=24)

    @nn.compact
    def stage(self, index: int, x: Array, gain: Array) -> Array:
        config = self.config
        if index == 0 and config.variable_rate:
            x = x / ChannelGains(name="gains")(gain, x.shape[-1])
        for i in (0, 1, 2, 3, 4) if index == 0 else (5, 6):
            width = config.latent_channels if i == 0 and config.layout == 2024 else config.channels
            x = self.block(Rise if i % 2 else Residual, width, i)(x)
        return x if index == 0 else up(x, 3, "block7")


class HyperAnalysis(nn.Module):
    config: ModelConfig

    @nn.compact
    def __call__(self, y: Array) -> Array:
        for i, stride in enumerate((1, 1, 2, 1, 2)):
            y = Conv(self.config.channels, stride=stride, name=f"conv{i}")(gelu(y) if i else y)
        return y.astype(jnp.float32)


class HyperSynthesis(nn.Module):
    config: ModelConfig

    @nn.compact
    def __call__(self, z_hat: Array) -> Array:
        m = self.config.latent_channels
        x = gelu(up(gelu(Conv(m, name="conv0")(z_hat)), m, "conv1"))
        x = gelu(up(gelu(Conv(3 * m // 2, name="conv2")(x)), 3 * m // 2, "conv3"))
        return Conv(2 * m, name="conv4")(x)
