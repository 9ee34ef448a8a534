"""A small autoencoder for one-channel float data, such as heights or temperatures, with MEM++ as its entropy model."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import mlic_jax

config = mlic_jax.ModelConfig(
    channels=8,
    slices=(4, 4),
    context_width=4,
    window=3,
    channel_widths=(16,),
    parameter_widths=(32,),
    residual_prediction=False,
)  # M = 8
encoder, decoder = nn.Conv(8, (4, 4), strides=4), nn.ConvTranspose(1, (4, 4), strides=(4, 4))
entropy_model, optimizer = mlic_jax.EntropyModel(config), optax.adam(optax.cosine_decay_schedule(5e-3, 400))
random = np.random.default_rng(0)


def fields(count: int, side: int) -> np.ndarray:
    """Stand-in data: [count, side, side, 1]."""
    steps = random.normal(size=(count, side, side, 1))
    return (steps.cumsum(1) + steps.cumsum(2)).astype(np.float32) / 2


def loss(params: dict, x: jax.Array, key: jax.Array) -> jax.Array:
    y = encoder.apply(params["encoder"], x)
    out = entropy_model.apply(params["entropy"], y, noise_keys=jax.random.split(key, len(y)))
    error = jnp.square(decoder.apply(params["decoder"], out.y_hat) - x).mean()
    return (out.y_bits.sum() + out.z_bits.sum()) / x.size + 2 * error


@jax.jit
def step(params: dict, state: optax.OptState, x: jax.Array, key: jax.Array) -> tuple[dict, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(params, x, key), state)
    return optax.apply_updates(params, updates), state


key, like = jax.random.key(0), jax.ShapeDtypeStruct((1, 8, 8, 8), jnp.float32)
params = {
    "encoder": encoder.init(key, fields(1, 32)),
    "entropy": entropy_model.lazy_init(key, like),
    "decoder": decoder.lazy_init(key, like),
}
state = optimizer.init(params)
for i in range(400):
    params, state = step(params, state, fields(4, 64), jax.random.key(i))

coder, x = mlic_jax.LatentCodec(config, params["entropy"]), fields(16, 64).reshape(1, 1024, 64, 1)
y = encoder.apply(params["encoder"], x)
data = coder.compress(y[0])
x_hat = decoder.apply(params["decoder"], coder.decompress(data)[None])

out = jax.jit(entropy_model.apply)(params["entropy"], y)
estimate, error = (out.y_bits.sum() + out.z_bits.sum()) / 8, jnp.std(x_hat - x) / x.std()
assert abs(len(data) - estimate) < 0.005 * estimate + 32 and error < 0.5
print(f"{x.nbytes} bytes became {len(data)} (estimated: {estimate:.0f}), with a relative error of {error:.2f}")
