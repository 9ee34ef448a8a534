"""All the arithmetic that the entropy model may use.

Each primitive picks its form from its first argument: float for float arrays and exact (see exact.py) for integer
ones, in JAX for JAX arrays and in NumPy for NumPy's. Moving data about (slice, pad, concatenate, where, negate) is
the same in all four. So one set of modules trains, codes under `jit`, and codes without compiling.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mlic_jax.engine import exact, exact_numpy, fixed, float_numpy
from mlic_jax.ops import attention, canvas, convolution, xp

Form = Callable[..., Any]


def is_exact(x: Array) -> bool:
    return x.dtype.kind == "i"


def _primitive(float_form: Form, exact_in_numpy: Form, exact_in_jax: Form) -> Callable[..., Array]:
    exact_form = xp.either(exact_in_numpy, exact_in_jax)

    def run(x: Any, *args: Any) -> Array:
        if isinstance(x, fixed.Fixed):
            return fixed.guarded(exact_form(*fixed.bare((x, *args))))
        if not is_exact(x) and any(isinstance(each, exact.Weights) for each in args):
            raise fixed.refusal(f"a function that gives {x.dtype}")
        return (exact_form if is_exact(x) else float_form)(x, *args)

    return run


def constant(value: float, like: Array) -> Any:
    return round(value * exact.ONE) if is_exact(like) else value


def widen(x: Array) -> Array:
    """Out of bfloat16, for whatever is rounded or turned into a rate."""
    return x if is_exact(x) or x.dtype == jnp.float32 else x.astype(jnp.float32)


def _conv(x: Array, kernel: Array, bias: Array, stride: int = 1) -> Array:
    """Computes in the kernel's dtype. The bias is added in its own, since its gradient is a sum over all positions."""
    return (convolution.conv(x.astype(kernel.dtype), kernel, stride) + bias).astype(kernel.dtype)


def _depthwise(x: Array, kernel: Array, bias: Array) -> Array:
    return (convolution.depthwise(x.astype(kernel.dtype), kernel) + bias).astype(kernel.dtype)


def _layer_norm(x: Array, scale: Array, bias: Array) -> Array:
    x = widen(x) - widen(x).mean(-1, keepdims=True)
    return x * rsqrt((x * x).mean(-1, keepdims=True) + 1e-5) * scale + bias


def _gelu(x: Array) -> Array:
    return x / 2 * (1 + jax.lax.erf(x * 0.5**0.5))


def _log_magnitude(x: Array) -> Array:
    """ln(1 + |x|), with no gradient at 0."""
    return xp.log1p(x * xp.sign(x))


add = _primitive(lambda a, b: a + b, exact_numpy.add, exact.add)
attend = _primitive(xp.either(float_numpy.attend, attention.attend), exact_numpy.attend, exact.attend)
conv = _primitive(xp.either(float_numpy.conv, _conv), exact_numpy.conv, exact.conv)
depthwise = _primitive(xp.either(float_numpy.depthwise, _depthwise), exact_numpy.depthwise, exact.depthwise)
exp = _primitive(lambda x: xp.exp(xp.minimum(x, 10)), exact_numpy.exp, exact.exp)
gelu = _primitive(xp.either(float_numpy.gelu, _gelu), exact_numpy.gelu, exact.gelu)
half_tanh = _primitive(lambda x: 0.5 * xp.tanh(x), exact_numpy.half_tanh, exact.half_tanh)
layer_norm = _primitive(_layer_norm, exact_numpy.layer_norm, exact.layer_norm)
log_magnitude = _primitive(_log_magnitude, exact_numpy.log_magnitude, exact.log_magnitude)
similarity = _primitive(attention.similarity, exact_numpy.similarity, exact.similarity)

# These have no exact form, so they are for the transforms and for estimates of the rate.
erfc = xp.either(float_numpy.erfc, jax.lax.erfc)
rsqrt = xp.either(lambda x: 1 / xp.sqrt(x), jax.lax.rsqrt)
sigmoid = xp.either(float_numpy.sigmoid, jax.nn.sigmoid)


def softplus(x: Array) -> Array:
    return xp.logaddexp(x, 0)


def signed_log(x: Array) -> Array:
    """sign(x) · ln(1 + |x|)."""
    if is_exact(x) or xp.is_numpy(x):
        return xp.sign(x) * log_magnitude(x)
    positive = jnp.log1p(jnp.where(x < 0, -x, x))  # with a gradient of 1 at 0
    return jnp.where(x < 0, -positive, positive)


def differences(x: Array) -> Array:
    """[b, h, w, 8c]: each of the eight neighbours minus the position itself, or 0 outside the image."""
    around, inside = attention.windows(x, 3, xp=xp), attention.windows(canvas.inside(x), 3, xp=xp)
    steps = xp.where(inside, add(around, -x[..., None, :]), 0)
    return xp.concatenate([steps[..., :4, :], steps[..., 5:, :]], axis=-2).reshape(*x.shape[:-1], -1)
