"""One attention function, with nothing else of the model. mlic_jax/ops/attention.py imports only JAX."""

import jax
import jax.numpy as jnp

from mlic_jax.ops.attention import linear_attention

queries, keys, values = jax.random.normal(jax.random.key(0), (3, 1, 100_000, 64))
result = linear_attention(queries, keys, values, heads=2)  # a dense matrix would take 80 GB

# Each output is a weighted mean of the values.
assert jnp.allclose(linear_attention(queries, keys, jnp.ones_like(values), heads=2), 1, atol=1e-3)
print(result.shape)
