"""The bits that a forward pass would spend, as a pure and differentiable function.

`code` may be called inside `scan`, `cond`, `remat` or `jit`, from where Python cannot collect anything. So the pass
is traced with two markers in it, and replayed with a running total that is carried through those.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlic_jax.distributions import Distribution, mass
from mlic_jax.engine import jaxprs
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls
from mlic_jax.model.priors import bits_of
from mlic_jax.ops import sharding

_noisy = calls.marker("mlic_noisy")  # its input, plus uniform noise
_tally = calls.marker("mlic_tally")  # its first input. The second is bits to be counted


class _Rounding(calls.Code):
    def rounded(self, value: Array, mean: Array, where: Array, distribution: Distribution) -> Array:
        result = calls.rounded(value, mean, where)
        masses = calls.spread(mass(distribution, self.priced(value, mean)), value, "distribution")
        return _tally.bind(result, jnp.where(where, bits_of(masses), 0))

    def priced(self, value: Array, mean: Array) -> Array:
        return calls.rounded(value, mean, jnp.asarray(True))

    def stand_in(self, value: Array) -> Array | None:
        return None


class _Noising(_Rounding):
    def priced(self, value: Array, mean: Array) -> Array:
        return _noisy.bind(value)

    def stand_in(self, value: Array) -> Array | None:
        return _noisy.bind(value.astype(jnp.float32)).astype(value.dtype)


_ROUNDING, _NOISING = _Rounding(), _Noising()


class _Account(NamedTuple):
    bits: Array  # [b]
    draws: Array  # of noise so far


def estimate(forward: calls.Forward, params: Any, x: Any, key: Array | None = None) -> tuple[Any, Array]:
    """What `forward(params, x, code)` returns, and the bits of each example [b], in float32.

        x_hat, bits = mlic_jax.estimate(model.apply, variables, x, key=key)
        loss = bits.mean() / pixels + λ * jnp.square(x_hat - x).mean()

    It is pure, and works under `jit`, `grad` and `vmap`. A value costs −log₂(cdf(v + ½) − cdf(v − ½)), up to 29.9 bits.

    Args:
        forward: calls `code(value, distribution, where)` on values whose first axis is the batch.
        params: passed on as they are.
        x: [b, ...].
        key: a random key, or one for each example. With it, v is the value plus uniform noise, as in training.
            Without it, v is the rounded value, which is what `DerivedCodec` will spend.
    """
    if jnp.ndim(x) == 0:
        raise MlicError("estimate takes a batch, and x has no axes")
    if sharding.is_explicit(x):
        return sharding.automatically(lambda x, params, key: estimate(forward, params, x, key), x, params, key)
    code, keys = _ROUNDING if key is None else _NOISING, None if key is None else _one_each(key, len(x))
    jaxpr, shapes = jax.make_jaxpr(lambda x: forward(params, x, code), return_shape=True)(x)
    none = jnp.zeros_like(jnp.asarray(x).sum(range(1, jnp.ndim(x))), jnp.float32)  # sharded as the batch is
    results, account = _replay(jaxpr, keys, _Account(none, jnp.uint32(0)), jnp.asarray(x))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), account.bits


def _one_each(key: Array, batch: int) -> Array:
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    if key.shape not in ((), (batch,)):
        raise MlicError(f"estimate takes one key, or one for each of the {batch} examples, not {key.shape}")
    return key if key.shape else jax.random.split(key, batch)


def _by_example(x: Array, batch: int, equation: jaxprs.Equation) -> Array:
    if batch > 1 and (x.ndim == 0 or len(x) % batch):
        place = jaxprs.location([equation])
        raise MlicError(f"{place}: a coded value's first axis must be the batch of {batch}; its shape is {x.shape}")
    return x if x.shape[:1] == (batch,) else x.reshape(batch, -1)


def _replay(jaxpr: jaxprs.Jaxpr, keys: Any, account: _Account, *arguments: Any) -> tuple[list[Any], _Account]:
    batch = len(account.bits)

    def apply(equation: jaxprs.Equation, inputs: list[Any]) -> Sequence[Any]:
        nonlocal account
        if equation.primitive is _tally:
            bits = _by_example(inputs[1], batch, equation)
            account = account._replace(bits=account.bits + bits.sum(range(1, bits.ndim)))
            return inputs[:1]
        if equation.primitive is _noisy:
            shape = _by_example(inputs[0], batch, equation).shape[1:]
            draw = functools.partial(jax.random.uniform, shape=shape, dtype=jnp.float32, minval=-0.5, maxval=0.5)
            noise = jax.vmap(lambda key: draw(jax.random.fold_in(key, account.draws)))(keys)
            account = account._replace(draws=account.draws + 1)
            return [inputs[0] + noise.reshape(inputs[0].shape)]
        if not any(e.primitive in (_tally, _noisy) for inner in jaxprs.inside(equation) for e in jaxprs.walk(inner)):
            return jaxprs.replay(equation, inputs)
        results, account = _through(equation, keys, account, inputs)
        return results

    return jaxprs.interpret(jaxpr, arguments, apply), account


def _through(equation: jaxprs.Equation, keys: Any, account: _Account, inputs: list[Any]) -> tuple[list[Any], _Account]:
    """An operation that has a `code` inside it."""
    name, options = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(
            inputs[0], [functools.partial(_replay, b, keys) for b in options["branches"]], account, *inputs[1:]
        )
    if name == "scan":
        fixed, first, rows = jaxprs.scan_parts(options, inputs)

        def step(state: tuple[list[Any], _Account], row: list[Any]) -> Any:
            results, after = _replay(options["jaxpr"], keys, state[1], *fixed, *state[0], *row)
            return (results[: len(first)], after), results[len(first) :]

        (last, account), stacks = lax.scan(step, (first, account), rows, options["length"], options["reverse"])
        return last + stacks, account
    if name.startswith("custom") or (body := jaxprs.called(equation)) is None:
        raise MlicError(
            f"{jaxprs.location([equation])}: `code` cannot be called inside {name}; use scan, cond, remat or jit"
        )
    run = functools.partial(_replay, body, keys)
    return (jax.checkpoint(run, policy=options["policy"]) if "policy" in options else run)(account, *inputs)
