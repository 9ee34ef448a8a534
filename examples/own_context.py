"""MLIC++ with one more context, started from trained weights. Here those are the first embedded model's.

For the paper's model, leave out `config`, and give `init` a checkpoint of it.
"""

import tempfile
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
from PIL import Image
from skimage import data

import mlic_jax
from mlic_jax.forward.parts import MLICPlusPlus


class Gated(nn.Module):
    @nn.compact
    def __call__(self, known: jax.Array, hyper: jax.Array) -> jax.Array:
        return nn.Conv(16, (3, 3), kernel_dilation=2)(nn.tanh(known)) * nn.sigmoid(nn.Dense(16)(hyper))


class Mine(MLICPlusPlus):
    config: mlic_jax.ModelConfig = mlic_jax.load("embedded-1").config
    context: type = Gated


mlic_jax.register_model("gated", Mine, multiple=16)

if __name__ == "__main__":
    settings = {"model.name": "gated", "model.lambdas": [0.0154], "init": "embedded", "steps": 20, "warmup": 0}
    settings |= {"batch_size": 1, "crop": 64, "freeze": ["g_a", "g_s", "bank", "h_a", "h_s", "prior"]}
    settings["freeze"] += [f"mem/slices_{i}" for i in range(7)]  # so only the new context trains
    with tempfile.TemporaryDirectory() as photos, tempfile.TemporaryDirectory() as run:
        Image.fromarray(data.coffee()).save(Path(photos, "coffee.bmp"))
        mlic_jax.train("mlicpp_mse_3", photos, run, settings=settings)
        codec = mlic_jax.load(run)

    image = data.astronaut()[:256, :256]
    file, before = codec.compress(image), mlic_jax.load("embedded-1").compress(image)
    assert len(file) < 1.02 * len(before) and np.abs(codec.decompress(file) - image.astype(float)).mean() < 4
    print(f"{len(file)} bytes; the model that it started from takes {len(before)}")
