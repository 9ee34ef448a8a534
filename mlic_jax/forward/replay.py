"""Adds up the bits of a forward pass, wherever in it `code` is called.

`code` may be called inside `scan`, `cond`, `remat` or `jit`, from where Python cannot collect anything. So the pass
is traced with two markers in it, and replayed with running totals that are carried through those.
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

PLACEHOLDER = calls.marker("mlic_placeholder")  # an array like its first input, which the replay fills in
COUNT_BITS = calls.marker("mlic_count_bits")  # its first input. The second is bits to be counted, under a label
UNNAMED = "unnamed"


class Totals(NamedTuple):
    bits: Array  # [b]
    named: dict[str, Array]  # empty without `detail`
    placeholders: Array  # how many have been filled
    filled: Array  # their elements, with those of the branches not taken


Fill = Callable[[jaxprs.Equation, list[Array], Totals], Array]  # from a placeholder and its inputs


def run(function: Callable[[Any], Any], x: Any, fill: Fill, detail: bool = False) -> tuple[Any, Totals]:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    x = jnp.asarray(x)
    none = jnp.zeros_like(x.sum(range(1, x.ndim)), jnp.float32)  # sharded as the batch is
    names = _shapes_by_name(jaxpr, len(x)) if detail else {}
    named = {name: jnp.zeros_like(none, shape=shape) for name, shape in names.items()}
    results, totals = _replay(jaxpr, fill, Totals(none, named, jnp.uint32(0), jnp.uint32(0)), x)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), totals


def by_example(x: Array, batch: int, equation: jaxprs.Equation) -> Array:
    if batch > 1 and (x.ndim == 0 or len(x) % batch):
        place = jaxprs.location([equation])
        raise MlicError(f"{place}: a coded value's first axis must be the batch of {batch}; its shape is {x.shape}")
    return x if x.shape[:1] == (batch,) else x.reshape(batch, -1)


def _shapes_by_name(jaxpr: jaxprs.Jaxpr, batch: int) -> dict[str, tuple[int, ...]]:
    found: dict[str, set[tuple[int, ...]]] = {}
    for equation in jaxprs.walk(jaxpr):
        if equation.primitive is COUNT_BITS:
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


def _placeholder_size(equations: Sequence[jaxprs.Equation]) -> Array:
    """Counts the elements of all placeholders in these equations."""

    def size(equation: jaxprs.Equation) -> int:
        if equation.primitive is PLACEHOLDER:
            return equation.outvars[0].aval.size
        inner = sum(size(each) for body in jaxprs.inside(equation) for each in jaxprs.equations(body))
        return inner * equation.params.get("length", 1)

    return jnp.uint32(sum(map(size, equations)) % 2**32)


def _replay(jaxpr: jaxprs.Jaxpr, fill: Fill, totals: Totals, *arguments: Any) -> tuple[list[Any], Totals]:
    def apply(equation: jaxprs.Equation, inputs: list[Any]) -> Sequence[Any]:
        nonlocal totals
        if equation.primitive is COUNT_BITS:
            bits = by_example(inputs[1], len(totals.bits), equation)
            totals = totals._replace(bits=totals.bits + bits.sum(range(1, bits.ndim)))
            if (so_far := totals.named.get(name := equation.params["label"])) is not None:
                totals = totals._replace(named=totals.named | {name: so_far + _summed_to(so_far.shape, inputs[1])})
            return inputs[:1]
        if equation.primitive is PLACEHOLDER:
            result = fill(equation, inputs, totals)
            totals = totals._replace(
                placeholders=totals.placeholders + 1, filled=totals.filled + _placeholder_size([equation])
            )
            return [result]
        if not any(
            e.primitive in (COUNT_BITS, PLACEHOLDER) for inner in jaxprs.inside(equation) for e in jaxprs.walk(inner)
        ):
            return jaxprs.replay(equation, inputs)
        results, totals = _through(equation, fill, totals, inputs)
        return results

    return jaxprs.interpret(jaxpr, arguments, apply), totals


def _through(equation: jaxprs.Equation, fill: Fill, totals: Totals, inputs: list[Any]) -> tuple[list[Any], Totals]:
    """Replays an operation that has a `code` inside it, and carries the totals through it."""
    name, options = equation.primitive.name, equation.params
    if name == "cond":

        def branch(index: int, totals: Totals, *operands: Any) -> tuple[list[Any], Totals]:
            skipped = _placeholder_size(
                [each for body in options["branches"][:index] for each in jaxprs.equations(body)]
            )
            return _replay(options["branches"][index], fill, totals._replace(filled=totals.filled + skipped), *operands)

        branches = [functools.partial(branch, index) for index in range(len(options["branches"]))]
        results, after = lax.switch(inputs[0], branches, totals, *inputs[1:])
        return results, after._replace(filled=totals.filled + _placeholder_size([equation]))
    if name == "scan":
        fixed, first, rows = jaxprs.scan_parts(options, inputs)

        def step(state: tuple[list[Any], Totals], row: list[Any]) -> Any:
            results, after = _replay(options["jaxpr"], fill, state[1], *fixed, *state[0], *row)
            return (results[: len(first)], after), results[len(first) :]

        (last, totals), stacks = lax.scan(step, (first, totals), rows, options["length"], options["reverse"])
        return last + stacks, totals
    if name.startswith("custom") or (body := jaxprs.called(equation)) is None:
        raise MlicError(
            f"{jaxprs.location([equation])}: `code` cannot be called inside {name}; use scan, cond, remat or jit"
        )
    inner = functools.partial(_replay, body, fill)
    return (jax.checkpoint(inner, policy=options["policy"]) if "policy" in options else inner)(totals, *inputs)
