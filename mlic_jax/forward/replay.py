"""Adds up the bits of a forward pass, wherever in it `code` is called.

`code` may be called inside `scan`, `cond`, `remat` or `jit`, from where Python cannot collect anything. So the pass
is traced with two markers in it, and replayed with a running account that is carried through those.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlic_jax.errors import MlicError
from mlic_jax.forward import calls
from mlic_jax.runtime import jaxprs

BLANK = calls.marker("mlic_blank")  # an array like its first input, which the replay fills in
TALLY = calls.marker("mlic_tally")  # its first input. The second is bits to be counted, under a label
UNNAMED = "unnamed"


class Account(NamedTuple):
    bits: Array  # [b]
    named: dict[str, Array]  # empty without `detail`
    blanks: Array  # how many have been filled
    filled: Array  # their elements, with those of the branches not taken


Fill = Callable[[jaxprs.Equation, list[Array], Account], Array]  # from a blank and its inputs


def run(function: Callable[[Any], Any], x: Any, fill: Fill, detail: bool = False) -> tuple[Any, Account]:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    x = jnp.asarray(x)
    none = jnp.zeros_like(x.sum(range(1, x.ndim)), jnp.float32)  # sharded as the batch is
    names = _shapes_by_name(jaxpr, len(x)) if detail else {}
    named = {name: jnp.zeros_like(none, shape=shape) for name, shape in names.items()}
    results, account = _replay(jaxpr, fill, Account(none, named, jnp.uint32(0), jnp.uint32(0)), x)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), account


def by_example(x: Array, batch: int, equation: jaxprs.Equation) -> Array:
    if batch > 1 and (x.ndim == 0 or len(x) % batch):
        place = jaxprs.location([equation])
        raise MlicError(f"{place}: a coded value's first axis must be the batch of {batch}; its shape is {x.shape}")
    return x if x.shape[:1] == (batch,) else x.reshape(batch, -1)


def _shapes_by_name(jaxpr: jaxprs.Jaxpr, batch: int) -> dict[str, tuple[int, ...]]:
    found: dict[str, set[tuple[int, ...]]] = {}
    for equation in jaxprs.walk(jaxpr):
        if equation.primitive is TALLY:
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


def _blank_size(equations: Sequence[jaxprs.Equation]) -> Array:
    """The elements of all blanks in them."""

    def size(equation: jaxprs.Equation) -> int:
        if equation.primitive is BLANK:
            return equation.outvars[0].aval.size
        inner = sum(size(each) for body in jaxprs.inside(equation) for each in jaxprs.equations(body))
        return inner * equation.params.get("length", 1)

    return jnp.uint32(sum(map(size, equations)) % 2**32)


def _replay(jaxpr: jaxprs.Jaxpr, fill: Fill, account: Account, *arguments: Any) -> tuple[list[Any], Account]:
    def apply(equation: jaxprs.Equation, inputs: list[Any]) -> Sequence[Any]:
        nonlocal account
        if equation.primitive is TALLY:
            bits = by_example(inputs[1], len(account.bits), equation)
            account = account._replace(bits=account.bits + bits.sum(range(1, bits.ndim)))
            if (so_far := account.named.get(name := equation.params["label"])) is not None:
                account = account._replace(named=account.named | {name: so_far + _summed_to(so_far.shape, inputs[1])})
            return inputs[:1]
        if equation.primitive is BLANK:
            result = fill(equation, inputs, account)
            account = account._replace(blanks=account.blanks + 1, filled=account.filled + _blank_size([equation]))
            return [result]
        if not any(e.primitive in (TALLY, BLANK) for inner in jaxprs.inside(equation) for e in jaxprs.walk(inner)):
            return jaxprs.replay(equation, inputs)
        results, account = _through(equation, fill, account, inputs)
        return results

    return jaxprs.interpret(jaxpr, arguments, apply), account


def _through(equation: jaxprs.Equation, fill: Fill, account: Account, inputs: list[Any]) -> tuple[list[Any], Account]:
    """An operation that has a `code` inside it."""
    name, options = equation.primitive.name, equation.params
    if name == "cond":

        def branch(index: int, account: Account, *operands: Any) -> tuple[list[Any], Account]:
            skipped = _blank_size([each for body in options["branches"][:index] for each in jaxprs.equations(body)])
            return _replay(
                options["branches"][index], fill, account._replace(filled=account.filled + skipped), *operands
            )

        branches = [functools.partial(branch, index) for index in range(len(options["branches"]))]
        results, after = lax.switch(inputs[0], branches, account, *inputs[1:])
        return results, after._replace(filled=account.filled + _blank_size([equation]))
    if name == "scan":
        fixed, first, rows = jaxprs.scan_parts(options, inputs)

        def step(state: tuple[list[Any], Account], row: list[Any]) -> Any:
            results, after = _replay(options["jaxpr"], fill, state[1], *fixed, *state[0], *row)
            return (results[: len(first)], after), results[len(first) :]

        (last, account), stacks = lax.scan(step, (first, account), rows, options["length"], options["reverse"])
        return last + stacks, account
    if name.startswith("custom") or (body := jaxprs.called(equation)) is None:
        raise MlicError(
            f"{jaxprs.location([equation])}: `code` cannot be called inside {name}; use scan, cond, remat or jit"
        )
    inner = functools.partial(_replay, body, fill)
    return (jax.checkpoint(inner, policy=options["policy"]) if "policy" in options else inner)(account, *inputs)
