"""Functions whose gradient is not their derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.ops import xp


@jax.custom_jvp
def _round_through(x: Array) -> Array:
    return jnp.round(x)


_round_through.defjvp(lambda primals, tangents: (jnp.round(primals[0]), tangents[0]))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _floor(x: Array, bound: float) -> Array:
    return jnp.maximum(x, bound)


_floor.defvjp(
    lambda x, bound: (jnp.maximum(x, bound), x),
    lambda bound, x, gradient: (jnp.where((x >= bound) | (gradient < 0), gradient, 0),),
)


def round_through(x: Array) -> Array:
    """Rounds half to even, with a gradient of 1."""
    return xp.either(np.rint, _round_through)(x)


def floor(x: Array, bound: float) -> Array:
    """max(x, bound). The gradient passes where x ≥ bound, or where descent would raise x."""
    return xp.either(np.maximum, _floor)(x, bound)
