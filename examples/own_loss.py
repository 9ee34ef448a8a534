"""Fine-tunes the embedded model's g_s from a plain Optax loop, under a loss that cares for the red channel alone."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from skimage.data import astronaut

import mlic_jax

codec, image = mlic_jax.load(), astronaut()[96:160, 192:256]
model, optimizer, x = mlic_jax.MLIC(codec.config), optax.adam(2e-4), image[None] / np.float32(255)
fixed = {name: part for name, part in codec.params.items() if name != "g_s"}


def loss(g_s: dict, fixed: dict, key: jax.Array) -> jax.Array:
    out = model.apply({"params": fixed | {"g_s": g_s}}, x, quality=2, noise_keys=jax.random.split(key, len(x)))
    bpp = (out.y_bits.sum() + out.z_bits.sum()) / x[..., 0].size
    return bpp + 0.0034 * 255**2 * jnp.square(out.x_hat - x)[..., 0].mean()


@jax.jit
def step(g_s: dict, state: optax.OptState, fixed: dict, key: jax.Array) -> tuple[dict, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(g_s, fixed, key), state)
    return optax.apply_updates(g_s, updates), state


g_s = codec.params["g_s"]
state = optimizer.init(g_s)
for i in range(30):
    g_s, state = step(g_s, state, fixed, jax.random.key(i))

with tempfile.TemporaryDirectory() as folder:
    mlic_jax.save(Path(folder, "red.safetensors"), codec.config, fixed | {"g_s": g_s})
    tuned = mlic_jax.load(Path(folder, "red.safetensors"))

errors = []
for each in (codec, tuned):
    data = each.compress(image, quality=2)
    errors.append(np.square(each.decompress(data) - image.astype(float))[..., 0].mean())
assert errors[1] < errors[0]
print(f"{len(data)} bytes; the squared error in red fell from {errors[0]:.1f} to {errors[1]:.1f}")
