"""A user's plugin. Its g_a and g_s both look at the whole picture."""

import flax.linen as nn

import mlic_jax


class Analysis(nn.Module):
    config: mlic_jax.ModelConfig

    @nn.compact
    def __call__(self, x):
        x = nn.Conv(6, (16, 16), strides=16)(x - x.mean(axis=(1, 2), keepdims=True))
        return 4 * nn.Dense(self.config.latent_channels)(x)


class Synthesis(nn.Module):
    config: mlic_jax.ModelConfig

    @nn.compact
    def __call__(self, y):
        y = (y - y.mean(axis=(1, 2), keepdims=True)) / 30
        return nn.Conv(3, (3, 3))(y).repeat(16, 1).repeat(16, 2) + 0.5


mlic_jax.register_transforms("whole", Analysis, Synthesis)
