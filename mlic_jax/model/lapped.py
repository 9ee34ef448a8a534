"""The embedded model's transforms: they start as a classical codec and learn only the difference.

    g_a:  x · gain ─► + pixel branch ─► edge filter ─► 16×16 DCT ─► + latent branch ─► y
    g_s:  ŷ ─► + latent branch ─► inverse DCT ─► inverse edge filter ─► + pixel branch ─► / gain

Both branches start at zero. The picture is scaled, not the latent, so at every rate the networks
see quantisation steps of 1. The first three channels of y are each block's mean colour.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.model.config import CELL, HYPER_CELL, ModelConfig
from mlic_jax.model.layers import Conv, starting_at, up
from mlic_jax.model.transforms import Stage, Transform
from mlic_jax.ops import canvas
from mlic_jax.ops.convolution import from_blocks, to_blocks
from mlic_jax.ops.primitives import add, differences, gelu, log_magnitude, signed_log, widen

STEPS_PER_UNIT = 6.0  # quantisation steps between black and white in an orthonormal basis, at a gain of 1
PATCH = 4  # pixels along a side of one position of a pixel branch


def _dct(size: int, offset: float = 0.0) -> np.ndarray:
    """The orthonormal DCT as [frequency, sample]: type II, or type IV with an offset of ½."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size) + offset, np.arange(size) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def block_basis(channels: int) -> np.ndarray:
    """[768, channels]: the 16×16 DCT in opponent colours, by falling expected energy."""
    colours = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    basis = np.einsum("ui,vj,kc->ijcuvk", _dct(CELL), _dct(CELL), colours).reshape(3 * CELL**2, -1)
    u, v, colour = np.indices((CELL, CELL, 3)).reshape(3, -1)
    frequency = (u**1.5 + v**1.5) ** (1 / 1.5) * np.array([1, 2.4, 3.2])[colour]
    return basis[:, np.argsort(frequency.round(6), kind="stable")[:channels]]


def edge_filter() -> np.ndarray:
    """[16, 16]: the pre-filter of a time-domain lapped transform (Tran, Liang and Tu, 2003)."""
    half = CELL // 2
    same, flip, zero = np.eye(half), np.eye(half)[::-1], np.zeros((half, half))
    butterfly = np.block([[same, flip], [flip, -same]]) / np.sqrt(2)
    stretch = flip @ _dct(half).T @ np.diag([1.4] + [1.0] * (half - 1)) @ _dct(half, 0.5) @ flip
    return butterfly @ np.block([[same, zero], [zero, stretch]]) @ butterfly


def filter_edges(x: Array, matrix: Array) -> Array:
    """Multiplies the 16 pixels that straddle each inner block edge by `matrix`, along both axes."""
    half, inside = CELL // 2, canvas.inside(x)[0, :, :, 0]
    for within in (inside[:, 0], inside[0]):
        batch, height, width, channels = x.shape
        if height > CELL:
            spans = x[:, half:-half].reshape(batch, -1, CELL, width * channels)
            spans = jnp.where(within[CELL::CELL, None, None], matrix @ spans, spans)
            x = jnp.concatenate([x[:, :half], spans.reshape(batch, -1, width, channels), x[:, -half:]], axis=1)
        x = x.swapaxes(1, 2)
    return x


class LatentBranch(nn.Module):
    """Shifts and shrinks each coefficient, given its neighbours. Also returns what it saw."""

    width: int

    @nn.compact
    def __call__(self, y: Array) -> tuple[Array, Array]:
        detail = jnp.concatenate([differences(y[..., :3]), y[..., 3:]], axis=-1)
        seen = jnp.concatenate([signed_log(detail), log_magnitude(detail)], axis=-1)
        features = GatedBlock(self.width, name="block")(Conv(self.width, 1, gain=2, name="stem")(seen))
        shift, shrink = jnp.split(Conv(2 * y.shape[-1], 1, gain=0, name="head")(features), 2, axis=-1)
        return y + shift / 8 + shrink / 2 * jnp.tanh(2 * y), features


class GatedBlock(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        mixed = Conv(self.width, gain=1.5, name="spatial")(x)
        gate = Conv(self.width, 1, gain=1.5, name="gate")(gelu(mixed))
        return x + Conv(self.width, 1, name="out")(mixed * nn.sigmoid(4 * gate))


class PixelBranch(nn.Module):
    """Corrects the picture, from 4×4 patches. It sees contrasts only, so flat areas keep their colour."""

    width: int
    blocks: int
    remat: bool

    @nn.compact
    def __call__(self, x: Array, latent_features: Array | None = None) -> Array:
        patches = to_blocks(x, PATCH)
        means = patches.reshape(*patches.shape[:-1], -1, 3).mean(axis=-2)
        contrasts = jnp.concatenate([patches - jnp.tile(means, PATCH**2), differences(means)], axis=-1)
        features = Conv(self.width, 1, gain=3, name="stem")(contrasts)
        if latent_features is not None:
            spread = Conv((CELL // PATCH) ** 2 * self.width, 1, gain=0.5, name="spread")(latent_features)
            features += from_blocks(spread, CELL // PATCH)
        for i in range(self.blocks):
            features = (nn.remat(GatedBlock) if self.remat else GatedBlock)(self.width, name=f"block{i}")(features)
        return x + from_blocks(Conv(3 * PATCH**2, 1, gain=0, name="head")(features), PATCH) / 4


def _reach(blocks: int) -> int:
    """In cells: two for the latent branch, then the edge filter and the pixel branch."""
    return 2 + -(-(CELL // 2 + PATCH * (blocks + 1)) // CELL)


class LappedAnalysis(Transform):
    @property
    def stages(self) -> tuple[Stage, ...]:
        return (Stage(CELL, 1, _reach(self.config.analysis_blocks), piece=64),)

    @nn.compact
    def stage(self, index: int, x: Array, gain: Array) -> Array:
        config, channels = self.config, self.config.latent_channels
        edges = self.param("edge_filter", starting_at(edge_filter()), (CELL, CELL))
        basis = self.param("basis", starting_at(block_basis(channels)), (3 * CELL**2, channels))
        x = (x - 0.5) * (STEPS_PER_UNIT * gain)
        if config.analysis_blocks:
            x = PixelBranch(config.pixel_width, config.analysis_blocks, self.remat, name="pixels")(x)
        return LatentBranch(config.latent_width, name="latents")(to_blocks(filter_edges(x, edges), CELL) @ basis)[0]


class LappedSynthesis(Transform):
    @property
    def stages(self) -> tuple[Stage, ...]:
        return (Stage(1, CELL, _reach(self.config.synthesis_blocks), piece=64),)

    @nn.compact
    def stage(self, index: int, x: Array, gain: Array) -> Array:
        config, channels = self.config, self.config.latent_channels
        edges = self.param("edge_filter", starting_at(np.linalg.inv(edge_filter())), (CELL, CELL))
        basis = self.param("basis", starting_at(block_basis(channels).T), (channels, 3 * CELL**2))
        y, features = LatentBranch(config.latent_width, name="latents")(x)
        x = filter_edges(from_blocks(y @ basis, CELL), edges)
        x = PixelBranch(config.pixel_width, config.synthesis_blocks, self.remat, name="pixels")(x, features)
        return x / (STEPS_PER_UNIT * gain) + 0.5


class LappedHyperAnalysis(nn.Module):
    """The first three channels of z are the mean colour of 4×4 blocks, at twice y's step."""

    config: ModelConfig

    @nn.compact
    def __call__(self, y: Array) -> Array:
        width = self.config.latent_width
        colour = nn.avg_pool(y[..., :3], (HYPER_CELL,) * 2, (HYPER_CELL,) * 2) / 2
        x = log_magnitude(jnp.concatenate([differences(y[..., :3]), y[..., 3:]], axis=-1))
        x = gelu(Conv(width, stride=2, gain=2, name="conv1")(gelu(Conv(width, 1, gain=2, name="conv0")(x))))
        return jnp.concatenate([colour, Conv(self.config.channels - 3, stride=2, gain=4, name="conv2")(x)], axis=-1)


class LappedHyperSynthesis(nn.Module):
    """The last three channels of Φh are the first guess at each block's mean colour."""

    config: ModelConfig

    @nn.compact
    def __call__(self, z_hat: Array) -> Array:
        width, colour = 2 * self.config.latent_width // 3, z_hat[..., :3]
        x = jnp.concatenate([log_magnitude(differences(colour)), signed_log(z_hat)], axis=-1)
        x = gelu(up(gelu(up(x, width, "conv0")), width, "conv1"))
        guess = add(colour, colour).repeat(HYPER_CELL, axis=1).repeat(HYPER_CELL, axis=2)
        return jnp.concatenate([widen(Conv(width, gain=2, name="conv2")(x)), guess], axis=-1)
