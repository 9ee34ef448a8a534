"""A video codec: each frame is coded given the last decoded one, which both sides have."""

import tempfile
from typing import Any

import flax.linen as nn
import jax
import numpy as np

import mlic_jax
from mlic_jax import distributions as d

SIDE, CHANNELS = 32, 12


class Frame(nn.Module):
    """Predicts the frame from the last one, and codes what is left, under scales that the prediction suggests."""

    @nn.compact
    def __call__(self, x: jax.Array, code: Any, given: jax.Array) -> jax.Array:
        guess = given + nn.Conv(1, (5, 5), padding="CIRCULAR", kernel_init=nn.initializers.zeros)(given)
        y = 8 * nn.Conv(CHANNELS, (4, 4), 4)(x - guess)
        scales = nn.softplus(nn.Dense(CHANNELS)(nn.relu(nn.Conv(16, (4, 4), 4)(abs(given)))))
        return guess + nn.ConvTranspose(1, (4, 4), (4, 4))(code(y, d.Laplace(0.0, scales)) / 8)


def clip(seed: int, length: int) -> np.ndarray:
    """Stand-in data: waves that drift by a pixel a frame, as [length, SIDE, SIDE, 1]."""
    down, across, phase = np.random.default_rng(seed).integers(-3, 4, (3, 4, 1, 1, 1, 1))
    time, rows, columns, _ = np.ogrid[:length, :SIDE, :SIDE, :1]
    return np.sin(2 * np.pi / SIDE * (down * rows + across * (columns + time)) + phase).mean(axis=0, dtype=np.float32)


def example(seed: int) -> dict[str, np.ndarray]:
    """A clip's first frame is given black. For the others, noise stands in for the last frame's coding error."""
    last, frame = clip(seed, 2)
    noise = np.random.default_rng(seed).normal(0, 0.04, last.shape)
    return {"x": frame, "given": last + noise if seed % 3 else np.zeros_like(last)}


mlic_jax.register_model("video", Frame)
settings = {"model.name": "video", "model.lambdas": [0.003], "steps": 800, "batch_size": 8}
settings |= {"warmup": 0, "learning_rate": 1e-2}
with tempfile.TemporaryDirectory() as run:
    mlic_jax.train("mlicpp", [example(seed) for seed in range(1, 600)], run, settings=settings)
    model, variables = mlic_jax.read_weights(run)

# With exact_output every machine gets the same bits of each frame, so no decoder drifts from the encoder.
frames = clip(0, 12)
black = np.zeros((1, SIDE, SIDE, 1), np.float32)
encoder = mlic_jax.DerivedCodec(model.apply, variables, exact_output=True)
files, last = [], black[0]
for frame in frames:
    data, last = encoder.compress(frame, given=last[None], return_output=True)
    files.append(data)

decoder = mlic_jax.DerivedCodec(model.apply, variables, exact_output=True)
decoded = [black]
for data in files:
    decoded.append(decoder.decompress(data, given=decoded[-1])[None])

error = np.std(np.concatenate(decoded[1:]) - frames) / frames.std()
assert np.array_equal(decoded[-1][0], last) and error < 0.2 and len(files[-1]) < len(files[0])
print(f"the frames took {[len(data) for data in files]} bytes, with a relative error of {error:.2f}")
