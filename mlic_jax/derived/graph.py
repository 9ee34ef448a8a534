"""A traced forward pass as one flat list of operations on numbered values.

Calls are inlined. A `scan` or a `cond` stays whole, unless it has a `code` inside, or mixes what only the encoder
knows with what the decoder knows too: then a scan is unrolled, and a cond becomes all its branches and a choice.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlic_jax.derived.tails import CDF_INPUT, CODE
from mlic_jax.errors import MlicError
from mlic_jax.runtime import jaxprs
from mlic_jax.runtime.jaxprs import Equation, Jaxpr

Nesting = tuple[Equation, ...]  # the calls around an equation, from the innermost out


class Node(NamedTuple):
    equation: Equation
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    around: Nesting

    @property
    def location(self) -> str:
        return jaxprs.location([self.equation, *self.around])


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.shapes: list[Any] = []  # of each value
        self.constants: dict[int, Any] = {}
        self.encoder_only: set[int] = set()  # the values that x reaches other than through `code`
        self.counters: set[int] = set()  # the constants that number a scan's steps or a cond's branches
        self._seen: dict[Hashable, Any] = {}  # so that the steps of a scan share what does not change
        self._helpers: dict[Hashable, Jaxpr] = {}

    def new(self, shape: Any, encoder_only: bool = False) -> int:
        self.shapes.append(shape)
        if encoder_only:
            self.encoder_only.add(len(self.shapes) - 1)
        return len(self.shapes) - 1

    def add(self, jaxpr: Jaxpr, inputs: Sequence[int], around: Nesting = (), taken: int | None = None) -> list[int]:
        """Returns the jaxpr's outputs. Within a branch, the value `taken` says whether that branch counts."""
        return jaxprs.interpret(jaxpr, inputs, functools.partial(self._add, around, taken), self._constant)

    def _constant(self, value: Any, aval: Any) -> int:
        if (key := (id(value), aval.dtype)) not in self._seen:
            self._seen[key] = self.new(aval), value  # it is kept so that its id stays its own
            is_key = jnp.issubdtype(aval.dtype, jax.dtypes.extended)
            self.constants[len(self.shapes) - 1] = value if is_key else np.array(value, aval.dtype)
        return self._seen[key][0]

    def _add(self, around: Nesting, taken: int | None, equation: Equation, inputs: list[int]) -> Sequence[int]:
        name, within = equation.primitive.name, (equation, *around)
        if (body := jaxprs.called(equation)) is not None:
            return self.add(body, inputs, within, taken)
        codes = any(each.primitive is CODE for inner in jaxprs.inside(equation) for each in jaxprs.walk(inner))
        if name in ("scan", "cond") and (codes or self._mixes(equation, inputs)):
            return (self._unroll if name == "scan" else self._branch)(equation, inputs, within, taken)
        if codes:
            raise MlicError(
                f"{jaxprs.location(within)}: `code` cannot be called inside {name}; use scan, cond, remat or jit"
            )
        if equation.primitive is CODE and taken is not None:
            inputs[2] = self._helper(jnp.logical_and, [inputs[2], taken], within)
        inputs = inputs[:1] if equation.primitive is CDF_INPUT else inputs
        if (key := (id(equation), *inputs)) not in self._seen or equation.primitive in (CODE, CDF_INPUT):
            encoder_only = equation.primitive not in (CODE, CDF_INPUT) and not self.encoder_only.isdisjoint(inputs)
            self._seen[key] = tuple(self.new(variable.aval, encoder_only) for variable in equation.outvars)
            self.nodes.append(Node(equation, tuple(inputs), self._seen[key], around))
        return self._seen[key]

    def _mixes(self, equation: Equation, inputs: Sequence[int]) -> bool:
        """Returns whether x reaches some of its results, but perhaps not all."""
        is_cond = equation.primitive.name == "cond"
        if self.encoder_only.isdisjoint(inputs) or (is_cond and inputs[0] in self.encoder_only):
            return False
        trial, reached = Graph(), set[int]()
        for body in jaxprs.inside(equation):
            pairs = zip(body.in_avals, inputs[1:] if is_cond else inputs, strict=True)
            outputs = trial.add(body, [trial.new(aval, value in self.encoder_only) for aval, value in pairs])
            reached |= {i for i, output in enumerate(outputs) if output in trial.encoder_only}
        return len(reached) < len(equation.outvars)

    def _helper(self, function: Callable[..., Any], inputs: Sequence[int], around: Nesting) -> int:
        shapes = [jaxprs.shape_of(self.shapes[value]) for value in inputs]
        if (key := (function, *shapes)) not in self._helpers:
            self._helpers[key] = jax.make_jaxpr(function)(*shapes)
        return self.add(self._helpers[key], inputs, around)[0]

    def _number(self, number: int) -> int:
        self.counters.add(value := self._constant(number, jax.ShapeDtypeStruct((), np.int32)))
        return value

    def _unroll(self, equation: Equation, inputs: list[int], around: Nesting, taken: int | None) -> list[int]:
        options, steps = equation.params, []
        fixed, carry, rows = jaxprs.scan_parts(options, inputs)
        direction = -1 if options["reverse"] else 1
        for i in range(options["length"])[::direction]:
            row = [self._helper(_row, [value, self._number(i)], around) for value in rows]
            results = self.add(options["jaxpr"], fixed + carry + row, around, taken)
            carry = results[: len(carry)]
            steps.append(results[len(carry) :])
        return carry + [self._helper(_stack, values, around) for values in zip(*steps[::direction], strict=True)]

    def _branch(self, equation: Equation, inputs: list[int], around: Nesting, taken: int | None) -> list[int]:
        results = []
        for i, branch in enumerate(equation.params["branches"]):
            now = self._helper(lax.eq, [inputs[0], self._number(i)], around)
            now = now if taken is None else self._helper(jnp.logical_and, [now, taken], around)
            results.append(self.add(branch, inputs[1:], around, now))
        return [self._helper(lax.select_n, [inputs[0], *values], around) for values in zip(*results, strict=True)]


def _row(x: Any, index: Any) -> Any:
    return lax.dynamic_index_in_dim(x, index.astype(jnp.uint32), keepdims=False)


def _stack(*rows: Any) -> Any:
    return jnp.stack(rows)
