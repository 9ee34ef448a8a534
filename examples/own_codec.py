"""A whole picture codec from one forward pass: a hyperprior, and a gated checkerboard context.

The same class serves the command line, with `--plugin examples/own_codec.py --set model.name=small`.
"""

import tempfile
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image
from skimage import data

import mlic_jax
from mlic_jax import distributions as d


class Small(nn.Module):
    width: int = 24

    @nn.compact
    def __call__(self, x: jax.Array, code: Any) -> jax.Array:
        y = 4 * nn.Conv(self.width, (8, 8), strides=8)(x - 0.5)
        z_hat = code(nn.Conv(8, (3, 3), strides=2)(jnp.abs(y)), d.Factorized(8))
        hyper = nn.gelu(nn.ConvTranspose(32, (3, 3), strides=(2, 2))(z_hat))

        def normal(features: jax.Array) -> d.Normal:
            mean, scale = jnp.split(nn.Dense(2 * self.width)(features), 2, axis=-1)
            return d.Normal(mean, nn.softplus(scale))

        anchors = (np.indices(y.shape[1:3]).sum(axis=0) % 2 == 1)[..., None]
        first = code(y, normal(hyper), where=anchors)
        context = nn.Conv(32, (3, 3))(first) * nn.sigmoid(nn.Dense(32)(hyper))
        second = code(y, normal(jnp.concatenate([hyper, context], axis=-1)), where=~anchors)
        return nn.ConvTranspose(3, (8, 8), strides=(8, 8))(first + second) / 4 + 0.5


mlic_jax.register_model("small", Small, multiple=16)

if __name__ == "__main__":
    settings = {"model.name": "small", "steps": 600, "batch_size": 4, "crop": 64, "warmup": 0, "learning_rate": 3e-3}
    with tempfile.TemporaryDirectory() as photos, tempfile.TemporaryDirectory() as run:
        for name in ("coffee", "chelsea", "rocket"):
            Image.fromarray(getattr(data, name)()).save(Path(photos, f"{name}.bmp"))
        mlic_jax.train("mlicpp_mse_3", photos, run, settings=settings)
        codec = mlic_jax.load(run)

    image = data.astronaut()
    file = codec.compress(image)
    error = np.abs(codec.decompress(file) - image.astype(float)).mean()
    _, bits = jax.jit(lambda x: mlic_jax.estimate(Small().apply, {"params": codec.params}, x))(image[None] / 255)
    assert len(file) < 1.005 * bits[0] / 8 + 48 and error < 12
    print(f"{len(file)} bytes (estimated: {bits[0] / 8:.0f}), with a mean error of {error:.1f} in 255")
