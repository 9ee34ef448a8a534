"""All the arithmetic that the entropy model may use.

Each primitive runs in float on float arrays, and exactly (see exact.py) on int32 ones. Moving data
about (slice, pad, concatenate, where, negate) is the same in both. So one set of modules both trains and codes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mlic_jax.ops import attention, canvas, convolution, exact


def is_exact(x: Array) -> bool:
    return x.dtype == jnp.int32


def _or_exactly(exact_form: Callable[..., Array]) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    def decorate(float_form: Callable[..., Array]) -> Callable[..., Array]:
        @functools.wraps(float_form)
        def primitive(x: Array, *args: Any, **options: Any) -> Array:
            return (exact_form if is_exact(x) else float_form)(x, *args, **options)

        return primitive

    return decorate


def constant(value: float, like: Array) -> Any:
    return round(value * exact.ONE) if is_exact(like) else value


def widen(x: Array) -> Array:
    """Out of bfloat16, for whatever is rounded or turned into a rate."""
    return x if is_exact(x) else x.astype(jnp.float32)


add = _or_exactly(exact.add)(jnp.add)
exp = _or_exactly(exact.exp)(lambda x: jnp.exp(jnp.minimum(x, 10)))
gelu = _or_exactly(exact.gelu)(lambda x: x / 2 * (1 + jax.lax.erf(x * 0.5**0.5)))
half_tanh = _or_exactly(exact.half_tanh)(lambda x: 0.5 * jnp.tanh(x))
attend = _or_exactly(exact.attend)(attention.attend)
similarity = _or_exactly(exact.similarity)(attention.similarity)


@_or_exactly(exact.conv)
def conv(x: Array, kernel: Array, bias: Array, stride: int = 1) -> Array:
    """Computes in the kernel's dtype. The bias is added in its own, since its gradient is a sum over all positions."""
    return (convolution.conv(x.astype(kernel.dtype), kernel, stride) + bias).astype(kernel.dtype)


@_or_exactly(exact.depthwise)
def depthwise(x: Array, kernel: Array, bias: Array) -> Array:
    return (convolution.depthwise(x.astype(kernel.dtype), kernel) + bias).astype(kernel.dtype)


@_or_exactly(exact.layer_norm)
def layer_norm(x: Array, scale: Array, bias: Array) -> Array:
    return jax.nn.standardize(widen(x) - widen(x).mean(-1, keepdims=True), epsilon=1e-5) * scale + bias


@_or_exactly(exact.log_magnitude)
def log_magnitude(x: Array) -> Array:
    """ln(1 + |x|), with no gradient at 0."""
    return jnp.log1p(x * jnp.sign(x))


def signed_log(x: Array) -> Array:
    """sign(x) · ln(1 + |x|)."""
    positive = log_magnitude(x) if is_exact(x) else jnp.log1p(jnp.where(x < 0, -x, x))
    return jnp.where(x < 0, -positive, positive)


def differences(x: Array) -> Array:
    """[b, h, w, 8c]: each of the eight neighbours minus the position itself, or 0 outside the image."""
    around, inside = attention.windows(x, 3), attention.windows(canvas.inside(x), 3)
    steps = jnp.where(inside, add(around, -x[..., None, :]), 0)
    return jnp.concatenate([steps[..., :4, :], steps[..., 5:, :]], axis=-2).reshape(*x.shape[:-1], -1)
