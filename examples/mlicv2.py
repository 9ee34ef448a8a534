"""Three of MLICv2's changes to MEM++ (Jiang et al., arXiv 2504.19119), as replaced contexts.

They are the hyperprior-guided global context, channel reweighting and rotary position embedding (RoPE). This follows
the paper's description, and reproduces none of its results. It leaves out the paper's transforms, and puts RoPE in
the intra-slice context alone.

    python examples/mlicv2.py [CHECKPOINT]      # starts from embedded-1, or from any model that rounds
"""

import dataclasses
import sys
import tempfile

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from skimage import data

import mlic_jax
from mlic_jax.forward import parts
from mlic_jax.ops.attention import linear_attention


class Reweighting(nn.Module):
    """Attention between a context's channels, then a gate. It starts as the identity, so trained weights still fit."""

    @nn.compact
    def __call__(self, context: Array) -> Array:
        _, height, width, channels = context.shape
        q, k, v = jnp.split(nn.Dense(3 * channels)(nn.LayerNorm()(context)), 3, axis=-1)
        weights = nn.softmax(jnp.einsum("bhwi,bhwj->bij", q, k) / (height * width))
        mixed = jnp.einsum("bij,bhwj->bhwi", weights, v)
        gated = mixed * nn.sigmoid(nn.Dense(channels)(mixed))
        return context + nn.Dense(channels, kernel_init=nn.initializers.zeros)(gated)


def rope(x: Array, frequencies: Array) -> Array:
    """Turns each pair of channels by an angle that grows with the row and the column, at frequencies [2, pairs]."""
    angles = np.indices(x.shape[1:3], np.float32).transpose(1, 2, 0) @ frequencies
    a, b = jnp.split(x, 2, axis=-1)
    return jnp.concatenate([a * jnp.cos(angles) - b * jnp.sin(angles), a * jnp.sin(angles) + b * jnp.cos(angles)], -1)


class Intra(nn.Module):
    """The first slice has no previous one to say which positions are alike, so there Φh says it."""

    config: mlic_jax.ModelConfig

    @nn.compact
    def __call__(self, previous: Array | None, anchors: Array, hyper: Array) -> Array:
        config, s, (batch, height, width, _) = self.config, self.config.context_width, anchors.shape
        guide = hyper if previous is None else previous
        is_anchor = np.indices((height, width)).sum(axis=0)[..., None] % 2 == 1

        # The layers have the names of the paper's, so they get a checkpoint's weights. RoPE starts as no turn.
        frequencies = self.param("frequencies", nn.initializers.zeros, (2, s // 2))
        q = rope(parts.Embedding(config, s, name="queries")(guide * ~is_anchor), frequencies)
        k = rope(parts.Embedding(config, s, name="keys")(guide * is_anchor), frequencies)
        v = parts.Embedding(config, s, name="values")(anchors)
        read = linear_attention(*(x.reshape(batch, -1, s) for x in (q, k, v)), heads=2, where=is_anchor.ravel())
        t = nn.Conv(2 * s, (config.window,) * 2, name="reprojection")(read.reshape(v.shape) * ~is_anchor)
        return Reweighting()(t + parts.DepthRB(config, name="mlp")(t))


class Local(parts.LocalContext):
    @nn.compact
    def __call__(self, anchors: Array) -> Array:
        return Reweighting()(super().__call__(anchors))


class Inter(parts.InterContext):
    @nn.compact
    def __call__(self, finished: Array) -> Array:
        return Reweighting()(super().__call__(finished))


class Channel(parts.ChannelContext):
    @nn.compact
    def __call__(self, finished: Array) -> Array:
        return Reweighting()(super().__call__(finished))


class MLICv2(parts.MLICPlusPlus):
    channel: type = Channel
    local: type = Local
    intra: type = Intra
    inter: type = Inter


mlic_jax.register_model("mlicv2", MLICv2, multiple=16)

if __name__ == "__main__":
    source = sys.argv[1] if sys.argv[1:] else "embedded-1"
    start = mlic_jax.load(source)
    settings = {"model.name": "mlicv2", "model.config": dataclasses.asdict(start.config), "init": source}
    settings |= {"model.lambdas": start.config.lambdas, "freeze": sorted(start.params.keys() - {"mem"})}
    settings |= {"steps": 60, "batch_size": 2, "warmup": 10, "learning_rate": 1e-4}
    crops = [photo[i : i + 96, i : i + 96] for photo in (data.coffee(), data.chelsea()) for i in range(0, 200, 8)]
    with tempfile.TemporaryDirectory() as run:
        mlic_jax.train("mlicpp", crops, run, settings=settings)
        codec = mlic_jax.load(run)
        module, variables = mlic_jax.read_weights(run)

    image = data.astronaut()[:256, :256]
    file = codec.compress(image)
    x_hat, bits = jax.jit(lambda x: mlic_jax.estimate(module.apply, variables, x))(image[None] / np.float32(255))
    assert abs(len(file) - bits[0] / 8) < 0.01 * bits[0] / 8 + 48
    assert np.abs(codec.decompress(file) - 255 * x_hat[0].clip(0, 1)).mean() < 1
    print(f"{len(file)} bytes (estimated: {bits[0] / 8:.0f}); {source} itself takes {len(start.compress(image))}")
