"""A transformer as g_a, under MEM++: registered, trained, and used to write a real file.

The same classes serve the command line, with `--plugin examples/own_transforms.py`.
"""

import tempfile
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
from PIL import Image

import mlic_jax


class Analysis(nn.Module):
    """Every 16×16 patch attends to the whole picture."""

    config: mlic_jax.ModelConfig

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        patches = nn.Conv(32, (16, 16), strides=16)(x - 0.5)
        tokens = patches.reshape(len(x), -1, 32)
        tokens += nn.MultiHeadDotProductAttention(num_heads=2)(nn.LayerNorm()(tokens))
        return nn.Dense(self.config.latent_channels)(tokens).reshape(*patches.shape[:3], -1)


class Synthesis(nn.Module):
    config: mlic_jax.ModelConfig

    @nn.compact
    def __call__(self, y_hat: jax.Array) -> jax.Array:
        return nn.ConvTranspose(3, (16, 16), strides=(16, 16))(y_hat) + 0.5


mlic_jax.register_transforms("transformer", Analysis, Synthesis)

if __name__ == "__main__":
    # A toy size and toy data, so that this runs in a minute. Leave out all but the first setting for the paper's.
    settings = {"model.transforms": "transformer", "model.channels": 8, "model.slices": [8], "model.context_width": 8}
    settings |= {"steps": 150, "batch_size": 4, "crop": 64, "warmup": 0, "learning_rate": 2e-3}
    corners = np.random.default_rng(0).integers(0, 256, (9, 3, 3, 3), np.uint8)
    *pictures, unseen = (Image.fromarray(each).resize((128, 96)) for each in corners)
    with tempfile.TemporaryDirectory() as photos, tempfile.TemporaryDirectory() as run:
        for i, picture in enumerate(pictures):
            picture.save(Path(photos, f"{i}.png"))
        mlic_jax.train("mlicpp_mse_3", photos, run, settings=settings)
        codec = mlic_jax.load(run)

    data = codec.compress(unseen)
    error = np.abs(codec.decompress(data) - np.asarray(unseen, float)).mean()
    assert error < 20
    print(f"{len(data)} bytes, with a mean error of {error:.1f} in 255")
