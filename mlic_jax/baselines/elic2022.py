"""He, Yang, Peng, Ma, Qin and Wang, "ELIC: Efficient learned image compression with unevenly grouped space-channel
contextual adaptive coding", CVPR 2022. The hidden widths are those of CompressAI's `Elic2022Official`.
"""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax import distributions as d
from mlic_jax import register_model
from mlic_jax.baselines.blocks import Attention, Bottleneck, check_sizes, down, normal, up
from mlic_jax.layers import Conv, Dense, checkerboard

_ANCHORS, _OTHERS = 0, 1  # the parity of row + column


def _blocks() -> list[nn.Module]:
    return [Bottleneck() for _ in range(3)]


class Group(nn.Module):
    """Codes one group of channels in two passes, given the earlier groups and ψ: the paper's SCCTX."""

    width: int
    channel_widths: tuple[int, ...]
    side_width: int  # of ψ
    first: bool

    def setup(self) -> None:
        (a, b), out = self.channel_widths, 2 * self.width
        self.channel = nn.Sequential([Conv(a, 5), nn.relu, Conv(b, 5), nn.relu, Conv(out, 5)])
        self.spatial = Conv(out, 5)  # it needs no mask, since it reads zeros off the anchors
        inputs = self.side_width + (out if self.first else 2 * out)
        a, b = (max((inputs * (3 - i) + out * i) // 3, self.side_width) for i in (1, 2))
        self.aggregation = nn.Sequential([Dense(a), nn.relu, Dense(b), nn.relu, Dense(out)])

    def __call__(self, y: Array, earlier: list[Array], psi: Array, code: Any) -> Array:
        side = [psi] if self.first else [self.channel(jnp.concatenate(earlier, axis=-1)), psi]

        def code_half(half: int, spatial: Array) -> Array:
            contexts = checkerboard.take(jnp.concatenate([spatial, *side], axis=-1), half)
            y_hat = code(checkerboard.take(y, half), normal(self.aggregation(contexts)))
            return checkerboard.put(y_hat, half, y.shape[2])

        anchors = code_half(_ANCHORS, jnp.zeros_like(psi, shape=(*psi.shape[:3], 2 * self.width)))
        return anchors + code_half(_OTHERS, self.spatial(anchors))


class ELIC(nn.Module):
    channels: int = 192  # N
    groups: tuple[int, ...] = (16, 16, 32, 64, 192)  # they add up to M
    channel_widths: tuple[int, ...] = (224, 128)  # hidden in the channel context

    def setup(self) -> None:
        check_sizes(2, channels=self.channels)
        check_sizes(2, len(self.groups), groups=self.groups)
        check_sizes(1, 2, channel_widths=self.channel_widths)
        n, m = self.channels, sum(self.groups)
        self.g_a = nn.Sequential(
            [down(n), *_blocks(), down(n), *_blocks(), Attention(), down(n), *_blocks(), down(m), Attention()]
        )
        self.g_s = nn.Sequential(
            [Attention(), up(n), *_blocks(), up(n), Attention(), *_blocks(), up(n), *_blocks(), up(3)]
        )
        self.h_a = nn.Sequential([Conv(n), nn.relu, down(n), nn.relu, down(n)])
        self.h_s = nn.Sequential([up(n), nn.relu, up(n * 3 // 2), nn.relu, Conv(2 * n)])
        self.prior = d.Factorized(n)
        self.group = [Group(width, self.channel_widths, 2 * n, k == 0) for k, width in enumerate(self.groups)]

    def __call__(self, x: Array, code: Any) -> Array:
        y = self.g_a(x)
        psi = self.h_s(code(self.h_a(y), self.prior))
        y_hat: list[Array] = []
        for group, part in zip(self.group, jnp.split(y, np.cumsum(self.groups)[:-1], axis=-1), strict=True):
            y_hat.append(group(part, y_hat, psi, code))
        return self.g_s(jnp.concatenate(y_hat, axis=-1))


register_model("elic2022", ELIC)
