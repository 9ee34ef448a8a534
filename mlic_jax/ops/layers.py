"""The arithmetic of the layers. Each of these has an exact form too, which docs/format.md gives."""

import jax.numpy as jnp
from jax import Array, lax

from . import attention, convolution
from .named import op


@op("stride")
def conv(x: Array, kernel: Array, bias: Array, *, stride: int = 1) -> Array:
    """Computes in the kernel's dtype. The bias is added in its own, since its gradient is a sum over all positions."""
    return (convolution.conv(x.astype(kernel.dtype), kernel, stride) + bias).astype(kernel.dtype)


@op()
def depthwise(x: Array, kernel: Array, bias: Array) -> Array:
    return (convolution.depthwise(x.astype(kernel.dtype), kernel) + bias).astype(kernel.dtype)


@op()
def layer_norm(x: Array, scale: Array, bias: Array) -> Array:
    x = x.astype(jnp.float32)
    x = x - x.mean(-1, keepdims=True)
    return x * lax.rsqrt((x * x).mean(-1, keepdims=True) + 1e-5) * scale + bias


@op()
def gelu(x: Array) -> Array:
    return x / 2 * (1 + lax.erf(x * 0.5**0.5))


@op()
def half_tanh(x: Array) -> Array:
    return 0.5 * jnp.tanh(x)


@op()
def bounded_exp(x: Array) -> Array:
    """Returns exp(min(x, 10))."""
    return jnp.exp(jnp.minimum(x, 10))


@op()
def log_magnitude(x: Array) -> Array:
    """Returns ln(1 + |x|), with no gradient at 0."""
    return jnp.log1p(x * jnp.sign(x))


@op()
def signed_log(x: Array) -> Array:
    """Returns sign(x) · ln(1 + |x|), with a gradient of 1 at 0."""
    positive = jnp.log1p(jnp.where(x < 0, -x, x))
    return jnp.where(x < 0, -positive, positive)


def neighbours(x: Array) -> Array:
    """Returns each position's eight neighbours, as [b, h, w, 8, c]: row by row, and zero outside."""
    around = attention.windows(x, 3)
    return jnp.concatenate([around[..., :4, :], around[..., 5:, :]], axis=-2)


@op()
def differences(x: Array) -> Array:
    """Returns [b, h, w, 8c]: each of the eight neighbours minus the position itself, or 0 outside the image."""
    inside = neighbours(jnp.ones((1, *x.shape[1:3], 1), bool))
    return jnp.where(inside, neighbours(x) - x[..., None, :], 0).reshape(*x.shape[:-1], -1)
