"""The bits that a forward pass would spend, as a pure and differentiable function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mlic_jax.distributions import Categorical, Distribution, mass
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls, replay
from mlic_jax.model.mlic import uniform_noise
from mlic_jax.model.priors import bits_of
from mlic_jax.ops import sharding
from mlic_jax.runtime import jaxprs


class _Rounding(calls.Code):
    def rounded(self, value: Array, mean: Array, where: Array, distribution: Distribution, name: str | None) -> Array:
        result = calls.rounded(value, mean, where)
        if isinstance(distribution, Categorical):
            bits = distribution.bits(result)
        else:
            bits = bits_of(calls.broadcast(mass(distribution, self.priced(value, mean)), value, "distribution"))
        bits = jnp.where(where, bits, 0)
        if name is not None and (layout := calls.layout.get()):
            bits = layout.arranged(bits)
        return replay.COUNT_BITS.bind(result, bits, label=replay.UNNAMED if name is None else name)

    def priced(self, value: Array, mean: Array) -> Array:
        return calls.rounded(value, mean, jnp.asarray(True))

    def parallel_context(self, value: Array) -> Array | None:
        return None


class _Noising(_Rounding):
    """Its placeholders are their inputs plus uniform noise."""

    def priced(self, value: Array, mean: Array) -> Array:
        return replay.PLACEHOLDER.bind(value)

    def parallel_context(self, value: Array) -> Array | None:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value  # indexes
        return replay.PLACEHOLDER.bind(value.astype(jnp.float32)).astype(value.dtype)


_ROUNDING, _NOISING = _Rounding(), _Noising()


def estimate(
    forward: calls.Forward,
    params: Any,
    x: Any,
    key: Array | None = None,
    *,
    given: Any = calls.NOTHING,
    detail: bool = False,
) -> tuple[Any, Any]:
    """Returns what `forward(params, x, code)` returns, and the bits of each example [b], in float32.

        x_hat, bits = mlic_jax.estimate(model.apply, variables, x, key=key)
        loss = bits.mean() / pixels + λ * jnp.square(x_hat - x).mean()

    It is pure, and works under `jit`, `grad` and `vmap`. A value costs −log₂(cdf(v + ½) − cdf(v − ½)), up to 29.9 bits.

    Args:
        forward: calls `code(value, distribution, where, name)` on values whose first axis is the batch.
        params: passed on as they are.
        x: [b, ...].
        key: a random key, or one for each example. With it, v is the value plus uniform noise, as in training.
            Without it, v is the rounded value, which is what `DerivedCodec` will spend.
        given: what both sides know, such as the last frame. Any pytree, passed on as a fourth argument.
        detail: return `{name: bits}` in place of the bits, each in its value's shape. One name's calls are added, and
            an axis on which their shapes differ is summed to length 1. Calls with no name are under "unnamed", as [b].
    """
    if jnp.ndim(x) == 0:
        raise MlicError("estimate takes a batch, and x has no axes")
    if sharding.is_explicit(x):
        extra = {} if given is calls.NOTHING else {"given": given}
        return sharding.with_auto_axes(
            lambda x, params, key, extra: estimate(forward, params, x, key, detail=detail, **extra),
            x,
            params,
            key,
            extra,
        )
    code = _ROUNDING if key is None else _NOISING
    keys = None if key is None else _one_each(key, len(x))

    def with_noise(equation: jaxprs.Equation, inputs: list[Array], totals: replay.Totals) -> Array:
        assert keys is not None
        like = replay.by_example(inputs[0], len(x), equation).astype(jnp.float32)
        noise = uniform_noise(keys, like, totals.placeholders)
        return inputs[0] + noise.reshape(inputs[0].shape)

    result, totals = replay.run(lambda x: calls.run(forward, params, x, code, given), x, with_noise, detail)
    return result, totals.named if detail else totals.bits


def _one_each(key: Array, batch: int) -> Array:
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    if key.shape not in ((), (batch,)):
        raise MlicError(f"estimate takes one key, or one for each of the {batch} examples, not {key.shape}")
    return key if key.shape else jax.random.split(key, batch)
