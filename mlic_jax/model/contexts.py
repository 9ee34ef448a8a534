"""The channel, local, intra-slice and inter-slice contexts of MEM++.

Each reads maps [b, h, w, c] of ŷ. S is the config's `context_width`, and K its `window`.
"""

import flax.linen as nn
from jax import Array

from ..ops import checkerboard
from ..ops.checkerboard import ANCHORS, NONANCHORS
from ..ops.contexts import inter_attention, intra_attention, local_attention
from ..ops.layers import gelu
from .config import ModelConfig
from .layers import Conv, Depthwise, LayerNorm, Stack, stack

HEADS = 2  # of the local and intra-slice contexts


class ChannelContext(nn.Module):
    """Φch [b, h, w, 4S]: convolutions over the finished slices."""

    config: ModelConfig

    @nn.compact
    def __call__(self, finished: Array) -> Array:
        return stack(finished, (*self.config.channel_widths, 4 * self.config.context_width))


class LocalContext(nn.Module):
    """Φlc [b, h, ⌈w / 2⌉, 2S]: window attention over a slice's anchors, packed for one half of the positions."""

    config: ModelConfig

    @nn.compact
    def __call__(self, anchors: Array, half: int = NONANCHORS) -> Array:
        s = self.config.context_width
        size = self.config.window
        qkv = Conv(3 * s, 1, name="qkv_proj")(LayerNorm(name="norm1")(anchors))
        table = self.param("position_table", nn.initializers.normal(0.02), ((2 * size - 1) ** 2, HEADS))
        cells = local_attention(qkv, table, size=size, half=half)
        fused = Conv(2 * s, 1, name="fusion")(cells)  # the paper's K×K convolution
        t = Conv(2 * s, 1, name="proj")(fused)
        return t + Stack((4 * s, 2 * s), 1, name="mlp")(LayerNorm(name="norm2")(t))


class StackedContext(nn.Module):
    """Φlc of the conference model, MLIC: three convolutions over a slice's anchors."""

    config: ModelConfig

    @nn.compact
    def __call__(self, anchors: Array) -> Array:
        s = self.config.context_width
        return Stack((s, s, 2 * s), self.config.window, name="stack")(anchors)


class Embedding(nn.Module):
    """A projection, then the learned position embedding."""

    config: ModelConfig
    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = Conv(self.features, 1, name="conv0")(x)
        return Depthwise(name="depthwise")(x) if self.config.position_embedding else x


class DepthRB(nn.Module):
    """The depthwise residual bottleneck, or a plain feed-forward network."""

    config: ModelConfig

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = gelu(Conv(4 * self.config.context_width, 1, name="conv0")(x))
        if self.config.depth_rb:
            x = gelu(Depthwise(name="depthwise")(x))
        return Conv(2 * self.config.context_width, 1, name="conv2")(x)


def _logit_scale(config: ModelConfig) -> float:
    """Returns the factor on the logits of the global contexts, or 0 for linear attention, which has none."""
    return 0 if config.global_attention == "linear" else config.context_width**-0.5


class IntraContext(nn.Module):
    """Φintra [b, h, w, 2S]: attention from this slice's non-anchors to its anchors.

    The non-anchors are not known yet, so the previous slice supplies the queries and the keys.
    """

    config: ModelConfig

    @nn.compact
    def __call__(self, previous: Array, anchors: Array) -> Array:
        config = self.config
        s = config.context_width
        q = Embedding(config, s, name="queries")(checkerboard.keep(previous, NONANCHORS))
        k = Embedding(config, s, name="keys")(checkerboard.keep(previous, ANCHORS))
        v = Embedding(config, s, name="values")(anchors)
        read = intra_attention(q, k, v, heads=HEADS, scale=_logit_scale(config))
        t = Conv(2 * s, config.window, name="reprojection")(read)
        return t + DepthRB(config, name="mlp")(t)


class InterContext(nn.Module):
    """Φinter [b, h, w, 2S]: attention over the whole of the finished slices."""

    config: ModelConfig
    heads: int | None = None  # of S channels each; by default, as many as keep the input's width

    @nn.compact
    def __call__(self, finished: Array) -> Array:
        config = self.config
        s = config.context_width
        width = self.heads * s if self.heads else finished.shape[-1]
        q, k, v = (Embedding(config, width, name=name)(finished) for name in ("queries", "keys", "values"))
        read = inter_attention(q, k, v, heads=config.inter_heads(width), scale=_logit_scale(config))
        t = Conv(3 * s, config.window, name="reprojection")(read)
        return Conv(2 * s, 1, name="skip")(t) + DepthRB(config, name="mlp")(t)
