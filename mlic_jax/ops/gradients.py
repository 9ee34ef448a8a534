"""Functions whose gradient is not their derivative."""

import functools

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def round_through(x: Array) -> Array:
    """Rounds half to even, with a straight-through gradient of 1."""
    return jnp.round(x)


round_through.defjvp(lambda primals, tangents: (jnp.round(primals[0]), tangents[0]))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def lower_bound(x: Array, bound: float) -> Array:
    """Returns max(x, bound). The gradient passes where x ≥ bound, or where descent would raise x."""
    return jnp.maximum(x, bound)


lower_bound.defvjp(
    lambda x, bound: (jnp.maximum(x, bound), x),
    lambda bound, x, gradient: (jnp.where((x >= bound) | (gradient < 0), gradient, 0),),
)
