"""Runs JAX's primitives in NumPy, to the same bits on every machine. docs/format.md says how.

Floats are float32; a narrower one is widened for each operation and rounded after it. Zero has no sign, since NumPy
and BLAS give it either. Files from `DerivedCodec` depend on each rule: more may be added, and none may change.
"""

import functools
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy import ndarray

from mlic_jax.derived import elementary, indexing, sums
from mlic_jax.runtime import jaxprs
from mlic_jax.runtime.jaxprs import Equation, Jaxpr

Rule = Callable[..., Any]  # from a primitive's inputs and its parameters
_FLOAT = np.dtype(np.float32)
rounding_once = ContextVar("rounding_once", default=False)  # as some files with no probe need


def evaluate(jaxpr: Jaxpr, *arguments: ndarray) -> list[ndarray]:
    with np.errstate(all="ignore"):
        return jaxprs.interpret(jaxpr, arguments, apply, lambda value, aval: np.asarray(value, aval.dtype))


def apply(equation: Equation, inputs: Sequence[ndarray]) -> list[ndarray]:
    name = equation.primitive.name
    if name not in RULES:
        return evaluate(jaxprs.called(equation), *inputs)
    if name not in _AS_THEY_ARE:
        inputs = [x.astype(_FLOAT) if x.itemsize < 4 and x.dtype.kind not in "iub" else x for x in inputs]
    results = RULES[name](*inputs, **equation.params)
    pairs = zip(results if equation.primitive.multiple_results else [results], equation.outvars, strict=True)
    return [_cast(np.asarray(result), variable.aval.dtype) for result, variable in pairs]


def _cast(x: ndarray, dtype: np.dtype) -> ndarray:
    """The way to bfloat16 and its kin leads through float32. Left to ml_dtypes, it would depend on the release."""
    if x.dtype == dtype:
        return x
    if x.dtype == _FLOAT or dtype.type.__module__ == "numpy":
        return x.astype(dtype)
    near = x.astype(_FLOAT)
    if rounding_once.get():  # round to odd, after which a second rounding does no harm
        toward_zero = np.where(np.abs(near) > np.abs(x), np.nextafter(near, np.float32(0)), near)
        near = np.asarray(toward_zero.view(np.uint32) | (near != x)).view(_FLOAT)
    return near.astype(dtype)


def unsupported(equation: Equation) -> list[Equation]:
    """Returns nothing if `apply` can run the equation; else the one at fault, and then those that it is inside."""
    for variable in (*equation.invars, *equation.outvars):
        dtype = getattr(variable.aval, "dtype", complex)
        if jnp.issubdtype(dtype, jax.dtypes.extended) or jnp.issubdtype(dtype, jnp.complexfloating):
            return [equation]
    if equation.primitive.name not in RULES and jaxprs.called(equation) is None:
        return [equation]
    for inner in (each for jaxpr in jaxprs.inside(equation) for each in jaxprs.equations(jaxpr)):
        if inner.primitive.name not in SILENT and (found := unsupported(inner)):
            return [*found, equation]
    return []


def _divide(a: ndarray, b: ndarray) -> ndarray:
    if a.dtype.kind == "f":
        return a / (b + np.float32(0))
    return np.where(b == 0, ~np.zeros((), a.dtype), (a - np.fmod(a, b)) // b)


def _remainder(a: ndarray, b: ndarray) -> ndarray:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))


def _integer_power(x: ndarray, *, y: int) -> ndarray:
    """Raises to a power by squaring, from the lowest bit up."""
    squares = [x]
    while len(squares) < abs(y).bit_length():
        squares.append(squares[-1] * squares[-1])
    factors = [square for bit, square in enumerate(squares) if abs(y) >> bit & 1]
    product = functools.reduce(np.multiply, factors) if y else np.ones_like(x)
    return _divide(np.ones((), x.dtype), product) if y < 0 else product


def _polynomial(x: ndarray, *coefficients: ndarray) -> ndarray:
    """Applies Horner's rule. The coefficients start with the constant."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _in_half_turns(angle: Rule) -> Rule:
    return lambda *inputs: angle(*inputs) / np.float32(np.pi)


def _round(x: ndarray, *, rounding_method: Any) -> ndarray:
    if rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.trunc(x) + np.trunc((x - np.trunc(x.clip(-(2**30), 2**30))).clip(-0.75, 0.75) * 2)


def _convert(x: ndarray, *, new_dtype: Any, **_: Any) -> ndarray:
    """Floats saturate on their way to integers, as in XLA."""
    if x.dtype.kind == "f" and np.dtype(new_dtype).kind in "iu":
        return np.nan_to_num(x.astype(np.float64)).clip(np.iinfo(new_dtype).min, np.iinfo(new_dtype).max)
    return x


def _shift_right(kind: str) -> Rule:
    return lambda x, count: x.astype(f"{kind}{x.itemsize}") >> count.astype(f"{kind}{x.itemsize}")


def _extreme(dtype: np.dtype, sign: int) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
    return sign > 0 if dtype.kind == "b" else sign * np.inf


def _reduction(combine: np.ufunc, start: Callable[[np.dtype], Any]) -> Rule:
    return lambda x, *, axes, **_: sums.tree_reduce(combine, x, axes, start(x.dtype))


def _pooling(combine: np.ufunc, start: Callable[[np.dtype], Any]) -> Rule:
    return lambda x, **options: sums.window(combine, x, start(x.dtype), **options)


def _running(combine: np.ufunc) -> Rule:
    def rule(x: ndarray, *, axis: int, reverse: bool) -> ndarray:
        totals = combine.accumulate(np.flip(x, axis) if reverse else x, axis, x.dtype)
        return np.flip(totals, axis) if reverse else totals

    return rule


def _running_log_sum(x: ndarray, *, axis: int, reverse: bool) -> ndarray:
    terms = np.moveaxis(np.flip(x, axis) if reverse else x, axis, 0).copy()
    for i in range(1, len(terms)):
        before, term = terms[i - 1 : i], terms[i : i + 1]
        gap = np.where(before == term, np.float32(0), -np.abs(before - term))  # two infinities have no difference
        term[...] = np.maximum(before, term) + elementary.log1p(elementary.exp(gap))
    totals = np.moveaxis(terms, 0, axis)
    return np.flip(totals, axis) if reverse else totals


def _pairwise(jaxpr: Jaxpr) -> sums.Combine:
    """Turns a function of two scalars into one of two arrays."""
    function = jax.vmap(lambda a, b: jaxprs.interpret(jaxpr, [a, b], jaxprs.replay))
    return lambda a, b: evaluate(jax.make_jaxpr(function)(a.ravel(), b.ravel()), a.ravel(), b.ravel())[0].reshape(
        a.shape
    )


def _scatter(*inputs: ndarray, update_jaxpr: Jaxpr | None, **options: Any) -> ndarray:
    return indexing.scatter(_pairwise(update_jaxpr) if update_jaxpr else lambda old, new: new, *inputs, **options)


def _scan(*inputs: ndarray, jaxpr: Jaxpr, length: int, reverse: bool, **options: Any) -> list[ndarray]:
    fixed, carry, rows = jaxprs.scan_parts(options, inputs)
    stacks = [np.empty((length, *aval.shape), aval.dtype) for aval in jaxpr.out_avals[len(carry) :]]
    for i in range(length)[:: -1 if reverse else 1]:
        results = evaluate(jaxpr, *fixed, *carry, *(row[i, ...] for row in rows))
        carry = results[: len(carry)]
        for stack, result in zip(stacks, results[len(carry) :], strict=True):
            stack[i] = result
    return carry + stacks


def _while(
    *inputs: ndarray, cond_jaxpr: Jaxpr, body_jaxpr: Jaxpr, cond_nconsts: int, body_nconsts: int, **_: Any
) -> list[ndarray]:
    carry = list(inputs[cond_nconsts + body_nconsts :])
    while (going := evaluate(cond_jaxpr, *inputs[:cond_nconsts], *carry)[0]).any():  # under vmap, one for each row
        results = evaluate(body_jaxpr, *inputs[cond_nconsts : cond_nconsts + body_nconsts], *carry)
        carry = [np.where(going.T, new.T, old.T).T for new, old in zip(results, carry, strict=True)]
    return carry


def _scaled_product(a: ndarray, b: ndarray, *scales: ndarray, **_: Any) -> list[ndarray]:
    a, b = (x * scale.repeat(x.shape[2] // scale.shape[2], 2) for x, scale in zip((a, b), scales, strict=True))
    return [sums.dot(a, b, dimension_numbers=(((2,), (2,)), ((0,), (0,))))]


def _ignoring_options(function: Rule) -> Rule:
    return lambda *inputs, **_: function(*inputs)


_TRANSCENDENTAL = """exp exp2 expm1 log log1p logistic tanh erf erfc cbrt lgamma igamma igammac
    sin cos tan sinpi cospi asin acos atan atan2 sinh cosh asinh acosh atanh"""
_ELEMENTWISE: dict[str, Rule] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": _remainder,
    "neg": np.negative, "abs": np.abs, "sign": np.sign, "floor": np.floor, "ceil": np.ceil, "square": np.square,
    "sqrt": np.sqrt, "rsqrt": lambda x: _divide(np.ones((), _FLOAT), np.sqrt(x)), "pow": elementary.power,
    "log2": lambda x: elementary.log(x) / np.float32(elementary.LN2), "nextafter": np.nextafter,
    "one_minus_square": lambda x: (np.float32(1) + x) * (np.float32(1) - x),
    "polynomial": _polynomial, "fmuladd": lambda a, b, c: a * b + c, "fma": lambda a, b, c: a.astype(float) * b + c,
    "exp2m1": lambda x: elementary.expm1(x * np.float32(elementary.LN2)),
    "log2p1": lambda x: elementary.log1p(x) / np.float32(elementary.LN2),
    "tanpi": lambda x: _divide(elementary.sinpi(x), elementary.cospi(x)),
    **{f"{name}pi": _in_half_turns(getattr(elementary, name)) for name in ("asin", "acos", "atan", "atan2")},
    "max": np.maximum, "min": np.minimum, "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq_to": np.equal, "lt_to": np.less, "le_to": np.less_equal, "is_finite": np.isfinite,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert, "shift_left": np.left_shift,
    "shift_right_logical": _shift_right("u"), "shift_right_arithmetic": _shift_right("i"),
    **{name: getattr(elementary, name) for name in _TRANSCENDENTAL.split()},
}  # fmt: skip
_COMBINING: dict[str, tuple[np.ufunc, Callable[[np.dtype], Any]]] = {
    "sum": (np.add, lambda dtype: 0),
    "prod": (np.multiply, lambda dtype: 1),
    "max": (np.maximum, lambda dtype: _extreme(dtype, -1)),
    "min": (np.minimum, lambda dtype: _extreme(dtype, 1)),
    "and": (np.bitwise_and, lambda dtype: ~np.zeros((), dtype)),
    "or": (np.bitwise_or, lambda dtype: 0),
    "xor": (np.bitwise_xor, lambda dtype: 0),
}
_SCATTERS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "max": np.maximum, "min": np.minimum}
SILENT = {"debug_print", "debug_callback"}  # these are skipped
_AS_THEY_ARE: dict[str, Rule] = {  # these take narrow floats without widening them
    "dot_general": sums.dot,
    "conv_general_dilated": sums.convolve,
    "bitcast_convert_type": indexing.bitcast,
    "broadcast_in_dim": indexing.broadcast,
    "iota": indexing.iota,
    "empty": lambda *, shape, **_: np.zeros(shape),
    "reshape": lambda x, *, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(
        new_sizes
    ),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
    "squeeze": lambda x, *, dimensions, **_: x.squeeze(tuple(dimensions)),
    "rev": lambda x, *, dimensions, **_: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "split": indexing.split,
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "unstack": lambda x, *, axis, **_: list(np.moveaxis(x, axis, 0)),
    "tile": lambda x, *, reps, **_: np.tile(x, reps),
    "slice": indexing.static_slice,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update,
    "pad": indexing.pad,
    "select_n": indexing.select,
    "gather": indexing.gather,
    "scatter": _scatter,
    "scan": _scan,
    "while": _while,
    "cond": lambda index, *inputs, branches, **_: evaluate(branches[int(index)], *inputs),
    "platform_index": lambda **options: jaxprs.default_platform(options),
    **dict.fromkeys(("copy", "stop_gradient", "name", "sharding_constraint", "reshard"), lambda x, **_: x),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda *inputs, **_: inputs),
    **dict.fromkeys(SILENT, lambda *inputs, **_: []),
}
RULES: dict[str, Rule] = {
    **{name: _ignoring_options(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": _reduction(*how) for name, how in _COMBINING.items()},
    **{f"reduce_window_{name}": _pooling(*_COMBINING[name]) for name in ("sum", "max", "min")},
    **{f"cum{name}": _running(_COMBINING[name][0]) for name in ("sum", "prod", "max", "min")},
    **{f"scatter{dash}{n}": functools.partial(indexing.scatter, how) for n, how in _SCATTERS.items() for dash in "-_"},
    "cumlogsumexp": _running_log_sum,
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "argmin": lambda x, *, axes, **_: x.argmin(*axes),
    "integer_pow": _integer_power,
    "round": _round,
    "convert_element_type": _convert,
    "sort": indexing.sort,
    "top_k": indexing.top_k,
    "scaled_matmul_wrapper": _scaled_product,
    **_AS_THEY_ARE,
}
