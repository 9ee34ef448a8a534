"""A vector quantiser with an EMA codebook and a learned prior, trained and then used on a real file.

The same class serves the command line, with `--plugin examples/vector_quantizer.py --set model.name=vq`.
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


class VectorQuantizer(nn.Module):
    size: int = 64
    width: int = 8
    decay: float = 0.95

    @nn.compact
    def __call__(self, x: jax.Array, code: Any, train: bool = False) -> jax.Array:
        # Each vector is a running mean of the latents that chose it. Training saves this collection with the weights.
        draw = nn.initializers.normal(0.2)
        sums = self.variable("codebook", "sums", lambda: draw(self.make_rng("params"), (self.size, self.width)))
        counts = self.variable("codebook", "counts", jnp.ones, self.size)
        codebook = sums.value / counts.value[:, None]

        y = nn.Conv(self.width, (4, 4), strides=4)(x - 0.5)
        nearest = jnp.square(y[..., None, :] - codebook).sum(-1).argmin(-1)

        # Half of the indexes have a prior of their own, and the other half are predicted from their neighbours.
        anchors = np.indices(y.shape[1:3]).sum(axis=0) % 2 == 1
        prior = self.param("prior", nn.initializers.zeros, (self.size,))
        first = code(nearest, d.Categorical(prior), where=anchors, name="anchors")
        around = jax.lax.stop_gradient(codebook[first]) * anchors[..., None]
        logits = nn.Dense(self.size)(nn.gelu(nn.Conv(32, (3, 3))(around)))
        second = code(nearest, d.Categorical(logits), where=~anchors, name="others")
        y_hat = codebook[first + second]

        if train:
            chosen = nn.one_hot(nearest.ravel(), self.size)
            batch_sums = chosen.T @ y.reshape(-1, self.width)
            unused = 1e-3  # so that a vector that nothing chooses drifts to the mean, and no count reaches zero
            counts.value += (1 - self.decay) * (chosen.sum(0) + unused - counts.value)
            sums.value += (1 - self.decay) * (batch_sums + unused * y.mean((0, 1, 2)) - sums.value)
            self.sow("losses", "commitment", 10 * jnp.square(y - y_hat).mean())
            self.sow("metrics", "usage", chosen.any(axis=0).mean())
            y_hat += y - jax.lax.stop_gradient(y)  # straight-through
        return nn.ConvTranspose(3, (4, 4), strides=(4, 4))(y_hat) + 0.5


mlic_jax.register_model("vq", VectorQuantizer, multiple=4)

if __name__ == "__main__":
    settings = {"model.name": "vq", "steps": 200, "batch_size": 4, "crop": 32, "warmup": 0, "learning_rate": 1e-2}
    settings |= {"optimizer": "adamw", "optimizer_options": {"weight_decay": 0.01}, "schedule": "cosine"}
    with tempfile.TemporaryDirectory() as photos, tempfile.TemporaryDirectory() as run:
        for name in ("coffee", "chelsea", "rocket"):
            Image.fromarray(getattr(data, name)()).reduce(2).save(Path(photos, f"{name}.bmp"))
        mlic_jax.train("mlicpp_mse_3", photos, run, settings=settings)
        image = data.astronaut()[:256, :256]
        (path := Path(run, "astronaut.mlic")).write_bytes(mlic_jax.load(run).compress(image))
        error = np.abs(mlic_jax.load(run).decompress(path.read_bytes()) - image.astype(float)).mean()
        bits = 8 * path.stat().st_size / (256 // 4) ** 2

    assert bits < 5 and error < 25
    print(f"{bits:.2f} bits for each index, where a flat prior takes 6, with a mean error of {error:.1f} in 255")
