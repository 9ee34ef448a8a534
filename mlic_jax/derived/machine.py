"""Runs a plan, as the encoder or as the decoder."""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy import ndarray

from mlic_jax.bitstream.coders import RangeCoder
from mlic_jax.bitstream.container import Tile
from mlic_jax.derived import decisions, evaluator, laws, sums
from mlic_jax.derived.graph import Node
from mlic_jax.derived.plan import Call, Compiled, Plan
from mlic_jax.distributions import Categorical
from mlic_jax.engine import backend, blas, programs, threads
from mlic_jax.errors import BadFileError, MlicError

_WORTH_COMPILING = 4e9  # multiply-accumulates of the transforms. Fewer are done in NumPy before XLA has started
_FAR = np.float32(2**30)
Values = dict[int, Any]
Settle = Callable[[Call, Values, ndarray, decisions.Tail], ndarray]  # the numbers of the chosen elements


class _Unsound(MlicError):
    """A distribution that nothing can be coded under."""


class Weights:
    """On the host, and as far as a program has asked for them, on each device."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = [sums.constant(x) if isinstance(x, ndarray) else x for x in arrays]
        self._ids, self._placed = set(map(id, self.arrays)), dict[tuple[int, Any], Any]()

    def on_device(self, x: Any) -> Any:
        if id(x) not in self._ids:
            return x
        if (key := (id(x), programs.device())) not in self._placed:
            self._placed[key] = programs.put(x)
        return self._placed[key]


def _apply(node: Node, values: Values) -> None:
    results = evaluator.apply(node.equation, [np.asarray(values[value]) for value in node.inputs])
    values.update(zip(node.outputs, results, strict=True))


class _Side:
    """The encoder or the decoder."""

    def __init__(self, plan: Plan, weights: Weights, encoding: bool, compiling: bool) -> None:
        once, self._steps = plan.steps(encoding, compiling)
        self._weights, self._outputs = weights, [] if encoding else plan.outputs
        values = plan.graph.constants | dict(zip(plan.weights, weights.arrays, strict=True))
        with np.errstate(all="ignore"):
            for node in once:
                _apply(node, values)
        needed, self._spent = set(self._outputs), []  # after each step, the values that no later one reads
        for step in reversed(self._steps):
            self._spent.append({*step.inputs, *step.outputs} - needed)
            needed.update(step.inputs)
        self._start = {v: sums.constant(x) if isinstance(x, ndarray) else x for v, x in values.items() if v in needed}

    def run(self, given: Values, settle: Settle) -> tuple[list[Any], int]:
        """The outputs, and a check on all that `code` returned."""
        values, check = self._start | given, 0
        with blas.in_numpy() if threads.in_worker() else np.errstate(all="ignore"):  # alone, BLAS may take every core
            for step, spent in zip(self._steps, reversed(self._spent), strict=True):
                threads.check_wanted()
                if isinstance(step, Node):
                    _apply(step, values)
                elif isinstance(step, Compiled):
                    results = step.program(*(self._weights.on_device(values[value]) for value in step.inputs))
                    values.update(zip(step.outputs, results, strict=True))
                else:
                    values[step.outputs[0]], coded = _code(step, values, settle)
                    check = zlib.crc32(coded.astype("<f4").data, check)
                for value in spent:
                    del values[value]
        return [values[value] for value in self._outputs], check & 0xFFFF


def _code(call: Call, values: Values, settle: Settle) -> tuple[ndarray, ndarray]:
    """What `code` returns, and the part of that within `where`."""
    (_, mean, where, *others), law = call.node.inputs, call.node.equation.params["law"]
    means, chosen = values[mean], np.flatnonzero(values[where])

    def cdf(points: ndarray) -> ndarray:
        known = {value: values[value] for value in call.inputs} | {others[0]: points}
        for node in call.cdf:
            _apply(node, known)
        return known[others[1]]

    def checked(x: ndarray) -> ndarray:
        if not np.isfinite(x).all():
            raise _Unsound(
                f"{call.node.location}: this distribution holds NaN or infinite values, so nothing can be coded"
            )
        return x

    picked = checked(means.take(chosen))
    tail = (
        laws.built_in(law, chosen, means.shape, [values[v] for v in others])
        if law
        else laws.from_cdf(cdf, chosen, means)
    )
    numbers = settle(call, values, chosen, lambda at, edges: checked(tail(at, edges)))
    if not law and ((cdf(means - _FAR) > 0.5) | (cdf(means + _FAR) < 0.5)).take(chosen).any():
        raise _Unsound(
            f"{call.node.location}: this `cdf` does not rise from 0 to 1; is it a density, or a scale negative?"
        )
    coded, result = numbers.astype(np.float32) + picked, np.zeros(means.size, np.float32)
    result[chosen] = coded
    return result.reshape(means.shape), coded


class Machine:
    """For one shape of x. Whether its transforms are compiled depends on that shape, and on no earlier work."""

    def __init__(self, plan: Plan, weights: Weights, coder: RangeCoder) -> None:
        self.plan, self._coder = plan, coder
        self._sides = threads.cached(functools.partial(_Side, plan, weights))

    def _side(self, encoding: bool) -> _Side:
        mode = backend.mode()
        return self._sides(encoding, mode == "always" or (mode == "auto" and self.plan.macs > _WORTH_COMPILING))

    def encode(self, x: ndarray) -> Tile:
        writer = decisions.Writer(self._coder)

        def settle(call: Call, values: Values, chosen: ndarray, tail: decisions.Tail) -> ndarray:
            value, mean = (np.asarray(values[each]).take(chosen) for each in call.node.inputs[:2])
            offsets = np.rint(value - mean)
            if not (np.abs(offsets) < decisions.LARGEST).all():
                raise MlicError(f"{call.node.location}: this value holds NaN, or lies 2³⁰ or more from its mean")
            if call.node.equation.params["law"] == (Categorical,):
                count = values[call.node.inputs[3]].shape[-1]
                if not ((offsets >= 0) & (offsets < count)).all():
                    raise MlicError(f"{call.node.location}: this Categorical has only the indexes 0 to {count - 1}")
            writer.write(numbers := offsets.astype(np.int32), tail)
            return numbers

        check = self._side(True).run({self.plan.x: x}, settle)[1]
        return Tile(check, writer.finish())

    def decode(self, tile: Tile) -> Any:
        """What the forward pass returns, in NumPy."""
        side, reader = self._side(False), decisions.Reader(self._coder, tile.stream)
        try:
            outputs, check = side.run({}, lambda call, values, chosen, tail: reader.read(len(chosen), tail))
        except _Unsound:
            outputs, check = [], None  # the encoder met none, so the decoder has lost its way
        if check != tile.check:
            raise BadFileError(
                "the decoded values are not those that were encoded: the file was altered, or the forward pass "
                "computes something new, as when its code or a formula in JAX or Flax has changed"
            )
        return jax.tree.unflatten(jax.tree.structure(self.plan.result), [np.array(each) for each in outputs])
