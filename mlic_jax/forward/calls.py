"""`code`, as a forward pass sees it. The plainest one is `quantize`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from mlic_jax.distributions import SYMMETRIC, Distribution, Factorized
from mlic_jax.engine import jaxprs
from mlic_jax.errors import MlicError
from mlic_jax.ops.gradients import round_through

Forward = Callable[[Any, Array, Any], Any]


class Code:
    """`code(value, distribution, where=True)` is round(value − mean) + mean, and 0 outside `where`.

    Gradients pass straight through to the value. `quantize` does only that, and counts no bits: it is the `code` for
    `init`. Every `code` is an empty pytree, so it may be an argument of `jit`, `remat` and the like.

        variables = model.init(key, x, mlic_jax.quantize)
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __call__(self, value: Array, distribution: Distribution, where: Any = True) -> Array:
        if not (hasattr(distribution, "cdf") and hasattr(distribution, "mean")) or callable(distribution.mean):
            raise MlicError(
                f"{jaxprs.caller()}: code takes a distribution, with a `mean` and a `cdf(x)`, "
                f"not {type(distribution).__name__}"
            )
        dtype = jnp.result_type(value, distribution.mean, 0.0)
        value, where = jnp.asarray(value, jnp.float32), jnp.asarray(where, bool)
        mean = spread(jnp.asarray(distribution.mean, jnp.float32), value, "mean")
        where = spread(where, value, "`where`")
        return self.rounded(value, mean, where, distribution).astype(dtype)

    def rounded(self, value: Array, mean: Array, where: Array, distribution: Distribution) -> Array:
        """All three arrays have the value's shape."""
        if not isinstance(distribution, (*SYMMETRIC, Factorized)):
            distribution.cdf(value)  # it may have weights to make
        return rounded(value, mean, where)

    def stand_in(self, value: Array) -> Array | None:
        """What a raster-order context may read in place of coded values, to run in parallel; or None."""
        return round_through(value)


jax.tree_util.register_static(Code)
quantize = Code()


def rounded(value: Array, mean: Array, where: Array) -> Array:
    return jnp.where(where, round_through(value - mean) + mean, 0)


def spread(x: Array, value: Array, what: str, extra: tuple[int, ...] = ()) -> Array:
    """x at the value's shape, with `extra` axes after it."""
    shape = (*value.shape, *extra)
    if x.ndim > len(shape) or any(
        side not in (1, wanted) for side, wanted in zip(x.shape[::-1], shape[::-1], strict=False)
    ):
        raise MlicError(f"{jaxprs.caller()}: a {what} of shape {x.shape} does not fit the value, of {value.shape}")
    return jnp.broadcast_to(x, shape)


def marker(name: str) -> Primitive:
    """A primitive that marks a place in a traced pass. It is never run, and its result is like its first input.

    `vmap` adds a first axis to its inputs, except to the last `shared` of them.
    """
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda first, *_, **__: first)

    def batched(inputs: Any, axes: Any, **options: Any) -> tuple[Array, int]:
        count = len(inputs) - options.get("shared", 0)
        if any(axis is not None for axis in axes[count:]):
            raise MlicError("the weights of a Factorized prior cannot be mapped over by vmap")
        size = next(np.shape(x)[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
        mapped = (batching.bdim_at_front(x, axis, size) for x, axis in zip(inputs[:count], axes, strict=False))
        return primitive.bind(*mapped, *inputs[count:], **options), 0

    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = lambda inputs, tangents, **options: (primitive.bind(*inputs, **options), tangents[0])
    return primitive
