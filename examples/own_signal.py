"""A codec for sound, with a mixture for its distribution and a GRU for its context, trained in a plain Optax loop."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import mlic_jax
from mlic_jax import distributions as d

FRAME, CHANNELS = 32, 16


class Frame(nn.Module):
    """Codes one frame, given a memory of those before it."""

    @nn.compact
    def __call__(self, memory: jax.Array, y: jax.Array, code: Any) -> tuple[jax.Array, jax.Array]:
        logits, means, scales = nn.DenseGeneral((3, CHANNELS, 2))(memory).swapaxes(0, 1)
        y_hat = code(y, d.Mixture(logits, d.Logistic(4 * means, nn.softplus(scales))))
        return nn.GRUCell(32)(memory, y_hat / 4)[0], y_hat


class Sound(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, code: Any) -> jax.Array:
        y = 4 * nn.Dense(CHANNELS)(x.reshape(len(x), -1, FRAME))
        frames = nn.scan(
            Frame, variable_broadcast="params", in_axes=(1, nn.broadcast), out_axes=1, split_rngs={"params": False}
        )
        _, y_hat = frames()(jnp.zeros((len(x), 32)), y, code)
        return nn.Dense(FRAME)(y_hat / 4).reshape(x.shape)


def chords(key: jax.Array, count: int, length: int) -> jax.Array:
    """Stand-in data: [count, length]."""
    pitch, phase = jax.random.uniform(key, (2, count, 3, 1))
    return jnp.sin(pitch * jnp.arange(length) + 7 * phase).mean(axis=1)


@jax.jit
def step(variables: dict, state: optax.OptState, key: jax.Array) -> tuple[dict, optax.OptState]:
    def loss(variables: dict) -> jax.Array:
        x_hat, bits = mlic_jax.estimate(model.apply, variables, x := chords(key, 16, 256), key=key)
        return bits.mean() / 256 + 100 * jnp.square(x_hat - x).mean()

    updates, state = optimizer.update(jax.grad(loss)(variables), state)
    return optax.apply_updates(variables, updates), state


model, optimizer, sound = Sound(), optax.adam(5e-3), chords(jax.random.key(-1), 1, 8192)
variables = jax.jit(model.init)(jax.random.key(0), sound, mlic_jax.quantize)
state = optimizer.init(variables)
for i in range(1500):
    variables, state = step(variables, state, jax.random.key(i))

coder = mlic_jax.DerivedCodec(model.apply, variables)
data = coder.compress(sound[0])
error = np.std(coder.decompress(data) - sound[0]) / sound.std()
estimate = mlic_jax.estimate(model.apply, variables, sound)[1][0] / 8
assert len(data) < 1.005 * estimate + 48 and error < 0.3
print(f"{sound.nbytes} bytes became {len(data)} (estimated: {estimate:.0f}), with a relative error of {error:.2f}")
