"""The embedded model's transforms: they start as a classical codec and learn only the difference.

    g_a:  x · gain ─► + pixel branch ─► filter bank ─► + latent branch ─► y
    g_s:  ŷ ─► + latent branch ─► inverse filter bank ─► + pixel branch ─► / gain

Both branches start at zero. The picture is scaled, not the latent, so at every rate the networks
see quantisation steps of 1. The first three channels of y are each block's mean colour.
"""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.config import CELL, HYPER_CELL, ModelConfig
from ..model.layers import Conv, up
from ..model.transforms import Transform
from ..ops.convolution import enlarge, from_blocks, to_blocks
from ..ops.layers import differences, gelu, log_magnitude, signed_log
from .filterbank import FilterBank

STEPS_PER_UNIT = 6.0  # quantisation steps between black and white in an orthonormal basis, at a gain of 1
PATCH = 4  # pixels along a side of one position of a pixel branch


def _averaging(pixels: int) -> np.ndarray:
    """Returns the matrix [3 · pixels, 3] that takes a block to its mean colour."""
    return np.tile(np.eye(3, dtype=np.float32), (pixels, 1)) / pixels


class LatentBranch(nn.Module):
    """Shifts and shrinks each coefficient, given its neighbours. Also returns what it saw."""

    width: int

    @nn.compact
    def __call__(self, y: Array) -> tuple[Array, Array]:
        detail = jnp.concatenate([differences(y[..., :3]), y[..., 3:]], axis=-1)
        seen = jnp.concatenate([signed_log(detail), log_magnitude(detail)], axis=-1)
        features = GatedBlock(self.width, name="block")(Conv(self.width, 1, gain=2, name="stem")(seen))
        shift, shrink = jnp.split(Conv(2 * y.shape[-1], 1, gain=0, name="head")(features), 2, axis=-1)
        return y + (shift + jnp.tanh(2 * y) * shrink * 4) / 8, features


class GatedBlock(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        mixed = Conv(self.width, gain=1.5, name="spatial")(x)
        gate = Conv(self.width, 1, gain=1.5, name="gate")(gelu(mixed))
        return x + Conv(self.width, 1, name="out")(mixed * nn.sigmoid(4 * gate))


class CoarseLevel(nn.Module):
    """Blocks at half the resolution, which see further for less."""

    blocks: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        width = 3 * features.shape[-1] // 2
        x = Conv(width, 1, gain=1.5, name="down")(to_blocks(features, 2))
        for i in range(self.blocks):
            x = GatedBlock(width, name=f"block{i}")(x)
        return features + from_blocks(Conv(4 * features.shape[-1], 1, gain=0, name="up")(x), 2)


class PixelBranch(nn.Module):
    """Corrects the picture, from 4×4 patches. It sees contrasts only, so flat areas keep their colour."""

    width: int
    blocks: int
    remat: bool
    coarse_blocks: int = 0  # halfway through the others

    @nn.compact
    def __call__(self, x: Array, latent_features: Array | None = None) -> Array:
        patches = to_blocks(x, PATCH)
        averaging = _averaging(PATCH**2)
        centring = np.eye(3 * PATCH**2, dtype=np.float32) - np.tile(averaging, PATCH**2)
        contrasts = jnp.concatenate([patches @ centring, differences(patches @ averaging)], axis=-1)
        features = Conv(self.width, 1, gain=3, name="stem")(contrasts)
        if latent_features is not None:
            spread = Conv((CELL // PATCH) ** 2 * self.width, 1, gain=0.5, name="spread")(latent_features)
            features += from_blocks(spread, CELL // PATCH)
        for i in range(self.blocks):
            if self.coarse_blocks and i == self.blocks // 2:
                features = CoarseLevel(self.coarse_blocks, name="coarse")(features)
            features = (nn.remat(GatedBlock) if self.remat else GatedBlock)(self.width, name=f"block{i}")(features)
        return x + from_blocks(Conv(3 * PATCH**2, 1, gain=0, name="head")(features), PATCH) / 4


class LappedAnalysis(Transform):
    bank: FilterBank = dataclasses.field(kw_only=True)

    @nn.compact
    def __call__(self, x: Array, gain: Array) -> Array:
        config = self.config
        x = (x - 0.5) * (STEPS_PER_UNIT * gain)
        if config.analysis_blocks:
            x = PixelBranch(config.pixel_width, config.analysis_blocks, self.remat, name="pixels")(x)
        y = self.bank.analyse(x)
        y, _ = LatentBranch(config.latent_width, name="latents")(y)
        return y.astype(jnp.float32)


class LappedSynthesis(Transform):
    bank: FilterBank = dataclasses.field(kw_only=True)

    @nn.compact
    def __call__(self, y_hat: Array, gain: Array) -> Array:
        config = self.config
        width, blocks = config.pixel_width, config.synthesis_blocks
        y, features = LatentBranch(config.latent_width, name="latents")(y_hat)
        x = self.bank.synthesise(y)
        x = PixelBranch(width, blocks, self.remat, config.coarse_blocks, name="pixels")(x, features)
        x = x / (STEPS_PER_UNIT * gain) + 0.5
        return x.astype(jnp.float32)


class LappedHyperAnalysis(nn.Module):
    """The first three channels of z are the mean colour of 4×4 blocks, at twice y's step."""

    config: ModelConfig

    @nn.compact
    def __call__(self, y: Array) -> Array:
        width = 2 * self.config.channels
        colour = to_blocks(y[..., :3], HYPER_CELL) @ _averaging(HYPER_CELL**2) / 2
        x = log_magnitude(jnp.concatenate([differences(y[..., :3]), y[..., 3:]], axis=-1))
        x = gelu(Conv(width, stride=2, gain=2, name="conv1")(gelu(Conv(width, 1, gain=2, name="conv0")(x))))
        return jnp.concatenate([colour, Conv(self.config.channels - 3, stride=2, gain=4, name="conv2")(x)], axis=-1)


class LappedHyperSynthesis(nn.Module):
    """The last three channels of Φh are the first guess at each block's mean colour."""

    config: ModelConfig

    @nn.compact
    def __call__(self, z_hat: Array) -> Array:
        width = self.config.channels
        colour = z_hat[..., :3]
        x = jnp.concatenate([log_magnitude(differences(colour)), signed_log(z_hat)], axis=-1)
        x = gelu(up(gelu(up(x, width, "conv0")), width, "conv1"))
        guess = enlarge(colour + colour, factor=HYPER_CELL)
        return jnp.concatenate([Conv(2 * width, gain=2, name="conv2")(x), guess], axis=-1)
