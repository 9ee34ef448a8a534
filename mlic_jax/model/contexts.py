"""The channel, local, intra-slice and inter-slice contexts of MEM++."""

import functools
from typing import Any

import flax.linen as nn
from jax import Array

from mlic_jax.engine import primitives
from mlic_jax.engine.primitives import add, gelu
from mlic_jax.model.config import ModelConfig
from mlic_jax.model.layers import Conv, Depthwise, LayerNorm, Stack, weight
from mlic_jax.ops import attention, canvas, checkerboard, xp
from mlic_jax.ops.checkerboard import ANCHORS, NONANCHORS

HEADS = 2  # of the local and intra-slice contexts


def channel_context(config: ModelConfig, **options: Any) -> nn.Module:
    """Φch: convolutions over the finished slices."""
    return Stack((*config.channel_widths, 4 * config.context_width), **options)


class LocalContext(nn.Module):
    """Φlc: window attention over a slice's anchors. The result is packed, for one half of the positions."""

    config: ModelConfig

    @nn.compact
    def __call__(self, anchors: Array, half: int = NONANCHORS) -> Array:
        s, size = self.config.context_width, self.config.window
        windows = functools.partial(attention.windows, size=size, centres=lambda x: checkerboard.take(x, half), xp=xp)
        qkv = canvas.clear(Conv(3 * s, 1, name="qkv_proj")(LayerNorm(name="norm1")(anchors)))
        is_anchor = canvas.inside(anchors) & checkerboard.mask(anchors.shape[1], anchors.shape[2], ANCHORS)
        queries, keys, values = xp.split(windows(qkv), 3, axis=-1)
        cells = attention.window_attention(
            queries,
            keys,
            values,
            windows(is_anchor)[..., 0],
            weight(self, "position_table", nn.initializers.normal(0.02), (2 * size - 1) ** 2, HEADS),
            penalty=primitives.constant(-100, qkv),
            attend=primitives.attend,
            similarity=primitives.similarity,
            xp=xp,
        )
        fused = Conv(2 * s, 1, name="fusion")(cells.reshape(*cells.shape[:3], -1))  # the paper's K×K convolution
        t = Conv(2 * s, 1, name="proj")(fused)
        return add(t, Stack((4 * s, 2 * s), 1, name="mlp")(LayerNorm(name="norm2")(t)))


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


def _attend_globally(config: ModelConfig, heads: int, where: Array, *inputs: Array) -> Array:
    """Attention between all positions of Q, K and V [b, h, w, c]. `where` picks the keys."""
    q, k, v = (x.reshape(len(x), -1, x.shape[-1]) for x in inputs)
    if config.global_attention == "linear":
        result = attention.linear_attention(q, k, v, heads, where.ravel(), attend=primitives.attend)
    else:
        forms = {"attend": primitives.attend, "similarity": primitives.similarity}
        result = attention.vanilla_attention(q, k, v, heads, where.ravel(), scale=config.context_width**-0.5, **forms)
    return result.reshape(inputs[0].shape)


class IntraContext(nn.Module):
    """Φintra: how the previous slice's non-anchors resemble its anchors says which anchors of this slice to read."""

    config: ModelConfig

    @nn.compact
    def __call__(self, previous: Array, anchors: Array) -> Array:
        config, s = self.config, self.config.context_width
        q = Embedding(config, s, name="queries")(checkerboard.keep(previous, NONANCHORS))
        k = Embedding(config, s, name="keys")(checkerboard.keep(previous, ANCHORS))
        v = Embedding(config, s, name="values")(anchors)
        where, k, v = (checkerboard.take(x, ANCHORS) for x in (canvas.inside(anchors), k, v))
        read = _attend_globally(config, HEADS, where, checkerboard.take(q, NONANCHORS), k, v)
        t = Conv(2 * s, config.window, name="reprojection")(checkerboard.put(read, NONANCHORS, anchors.shape[2]))
        return add(t, DepthRB(config, name="mlp")(t))


class InterContext(nn.Module):
    """Φinter: attention over the whole of the finished slices."""

    config: ModelConfig
    heads: int | None = None  # of S channels each; by default, as many as keep the input's width

    @nn.compact
    def __call__(self, finished: Array) -> Array:
        config, s = self.config, self.config.context_width
        width = self.heads * s if self.heads else finished.shape[-1]
        q, k, v = (Embedding(config, width, name=name)(finished) for name in ("queries", "keys", "values"))
        read = _attend_globally(config, config.inter_heads(width), canvas.inside(finished), q, k, v)
        t = Conv(3 * s, config.window, name="reprojection")(read)
        return add(Conv(2 * s, 1, name="skip")(t), DepthRB(config, name="mlp")(t))
