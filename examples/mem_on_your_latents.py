"""MEM++ as the entropy model of any latent, such as a video codec's or another autoencoder's."""

import jax

from mlic_jax import MEM, ModelConfig
from mlic_jax.model.priors import conditional_bits

y = 2 * jax.random.normal(jax.random.key(0), (1, 9, 14, 32))  # yours: [batch, height, width, M]
side = jax.random.normal(jax.random.key(1), (1, 9, 14, 64))  # anything the decoder has: [batch, height, width, 2M]
mem = MEM(ModelConfig(slices=(16, 16), context_width=16))  # the slices add up to M
params = mem.lazy_init(jax.random.key(2), *jax.eval_shape(lambda: (y, side)))


@jax.jit
@jax.value_and_grad
def bits(params: dict, key: jax.Array) -> jax.Array:
    latents = mem.apply(params, y, side)  # y_hat, for your decoder; means; scales
    noise = jax.random.uniform(key, y.shape, minval=-0.5, maxval=0.5)
    return conditional_bits(y + noise - latents.means, latents.scales).mean()


history = []
for step in range(20):
    value, gradients = bits(params, jax.random.key(step))
    params = jax.tree.map(lambda p, g: p - 0.01 * g, params, gradients)
    history.append(value)
assert history[-1] < history[0]
print(f"{history[0]:.2f} bits for each element, then {history[-1]:.2f}")
