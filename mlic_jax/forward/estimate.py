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

from mlic_jax.distributions import Categorical, Distribution, mass
from mlic_jax.engine import jaxprs
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls
from mlic_jax.model.priors import bits_of
from mlic_jax.ops import sharding

_noisy = calls.marker("mlic_noisy")  # its input, plus uniform noise
_tally = calls.marker("mlic_tally")  # its first input. The second is bits to be counted, under a label
UNNAMED = "unnamed"


class _Rounding(calls.Code):
    def rounded(self, value: Array, mean: Array, where: Array, distribution: Distribution, name: str | None) -> Array:
        result = calls.rounded(value, mean, where)
        if isinstance(distribution, Categorical):
            bits = distribution.bits(result)
        else:
            bits = bits_of(calls.spread(mass(distribution, self.priced(value, mean)), value, "distribution"))
        bits = jnp.where(where, bits, 0)
        if name is not None and (layout := calls.layout.get()):
            bits = layout.arranged(bits)
        return _tally.bind(result, bits, label=UNNAMED if name is None else name)

    def priced(self, value: Array, mean: Array) -> Array:
        return calls.rounded(value, mean, jnp.asarray(True))

    def stand_in(self, value: Array) -> Array | None:
        return None


class _Noising(_Rounding):
    def priced(self, value: Array, mean: Array) -> Array:
        return _noisy.bind(value)

    def stand_in(self, value: Array) -> Array | None:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value  # indexes
        return _noisy.bind(value.astype(jnp.float32)).astype(value.dtype)


_ROUNDING, _NOISING = _Rounding(), _Noising()


class _Account(NamedTuple):
    bits: Array  # [b]
    named: dict[str, Array]  # empty without `detail`
    draws: Array  # of noise so far


def estimate(
    forward: calls.Forward,
    params: Any,
    x: Any,
    key: Array | None = None,
    *,
    given: Any = calls.NOTHING,
    detail: bool = False,
) -> tuple[Any, Any]:
    """What `forward(params, x, code)` returns, and the bits of each example [b], in float32.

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
        return sharding.automatically(
            lambda x, params, key, extra: estimate(forward, params, x, key, detail=detail, **extra),
            x,
            params,
            key,
            extra,
        )
    code = _ROUNDING if key is None else _NOISING
    keys = None if key is None else _one_each(key, len(x))
    jaxpr, shapes = jax.make_jaxpr(lambda x: calls.run(forward, params, x, code, given), return_shape=True)(x)
    none = jnp.zeros_like(jnp.asarray(x).sum(range(1, jnp.ndim(x))), jnp.float32)  # sharded as the batch is
    names = _shapes_by_name(jaxpr, len(x)) if detail else {}
    named = {name: jnp.zeros_like(none, shape=shape) for name, shape in names.items()}
    results, account = _replay(jaxpr, keys, _Account(none, named, jnp.uint32(0)), jnp.asarray(x))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), account.named if detail else account.bits


def _shapes_by_name(jaxpr: jaxprs.Jaxpr, batch: int) -> dict[str, tuple[int, ...]]:
    found: dict[str, set[tuple[int, ...]]] = {}
    for equation in jaxprs.walk(jaxpr):
        if equation.primitive is _tally:
            found.setdefault(equation.params["label"], set()).add(equation.invars[1].aval.shape)

    def common(name: str, shapes: set[tuple[int, ...]]) -> tuple[int, ...]:
        if name == UNNAMED or len({(len(shape), shape[:1]) for shape in shapes}) > 1:
            return (batch,)
        return tuple(sides[0] if len(set(sides)) == 1 else 1 for sides in zip(*shapes, strict=True))

    return {name: common(name, shapes) for name, shapes in found.items()}


def _summed_to(shape: tuple[int, ...], bits: Array) -> Array:
    if len(shape) == 1:
        return bits.reshape(*shape, -1).sum(1)
    return bits.sum([axis for axis, side in enumerate(shape) if side != bits.shape[axis]], keepdims=True)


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
            if (so_far := account.named.get(name := equation.params["label"])) is not None:
                account = account._replace(named=account.named | {name: so_far + _summed_to(so_far.shape, inputs[1])})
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
