"""A video codec: each frame is coded given the last decoded one, which both sides have."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import mlic_jax
from mlic_jax import distributions as d

SIDE, CHANNELS = 32, 12


class Frame(nn.Module):
    """Predicts the frame from the last one, and codes what is left, under scales that the prediction suggests."""

    @nn.compact
    def __call__(self, x: jax.Array, code: Any, last: jax.Array) -> jax.Array:
        guess = last + nn.Conv(1, (5, 5), padding="CIRCULAR", kernel_init=nn.initializers.zeros)(last)
        y = 8 * nn.Conv(CHANNELS, (4, 4), 4)(x - guess)
        scales = nn.softplus(nn.Dense(CHANNELS)(nn.relu(nn.Conv(16, (4, 4), 4)(abs(last)))))
        return guess + nn.ConvTranspose(1, (4, 4), (4, 4))(code(y, d.Laplace(0.0, scales)) / 8)


def clips(key: jax.Array, count: int, length: int) -> jax.Array:
    """Stand-in data: waves that drift by a pixel a frame, as [length, count, SIDE, SIDE, 1]."""
    down, across, phase = jax.random.randint(key, (3, 4, 1, count, 1, 1, 1), -3, 4)
    time, _, rows, columns, _ = np.ogrid[:length, :1, :SIDE, :SIDE, :1]
    return jnp.sin(2 * np.pi / SIDE * (down * rows + across * (columns + time)) + phase).mean(axis=0)


@jax.jit
def step(variables: dict, state: optax.OptState, key: jax.Array) -> tuple[dict, optax.OptState]:
    def loss(variables: dict) -> jax.Array:
        total, last = jnp.zeros(()), jnp.zeros((8, SIDE, SIDE, 1))
        for i, x in enumerate(clips(key, 8, 3)):
            last, bits = mlic_jax.estimate(model.apply, variables, x, jax.random.fold_in(key, i), given=last)
            total += bits.mean() / SIDE**2 + 200 * jnp.square(last - x).mean()
        return total

    updates, state = optimizer.update(jax.grad(loss)(variables), state)
    return optax.apply_updates(variables, updates), state


model = Frame()
optimizer = optax.adam(1e-2)
black = np.zeros((1, SIDE, SIDE, 1), np.float32)
variables = jax.jit(model.init)(jax.random.key(0), black, mlic_jax.quantize, black)
state = optimizer.init(variables)
for i in range(400):
    variables, state = step(variables, state, jax.random.key(i))

# With exact_output every machine gets the same bits of each frame, so no decoder drifts from the encoder.
clip = np.asarray(clips(jax.random.key(-1), 1, 12)[:, 0])
encoder = mlic_jax.DerivedCodec(model.apply, variables, exact_output=True)
files, last = [], black
for frame in clip:
    files.append(encoder.compress(frame, given=last))
    last = encoder.decompress(files[-1], given=last)[None]

decoder = mlic_jax.DerivedCodec(model.apply, variables, exact_output=True)
decoded = [black]
for data in files:
    decoded.append(decoder.decompress(data, given=decoded[-1])[None])

error = np.std(np.concatenate(decoded[1:]) - clip) / clip.std()
assert np.array_equal(decoded[-1], last) and error < 0.2 and len(files[-1]) < len(files[0])
print(f"the frames took {[len(data) for data in files]} bytes, with a relative error of {error:.2f}")
