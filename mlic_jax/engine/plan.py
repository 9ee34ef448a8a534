"""A network as data: a list of ops that holds no picture size, and that is read without JAX.

    Flax module ─ tracing.py ─► Plan ─ bind, with the weights ─► Bound ─ replay ─► graph.py, and on to the kernels
                                                                                └► xla.py: XLA, on any device

An op is a function of `ops/` that is marked `@op`, or one of a few of JAX's own operations. Op i makes value i. What
depends on the weights alone, such as GDN's γ or the filter bank's basis, is folded into a constant as they are bound.
"""

import functools
import json
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import safetensors.numpy

from mlic_jax.engine import packing
from mlic_jax.model.config import Params

T = TypeVar("T")
Forms = Mapping[str, Callable[..., Any]]  # a back end's function for each kind of op
EXACT = ("h_s", "mem")  # the networks that run in the exact arithmetic
ARITHMETIC: dict[str, Callable[..., Any]] = {  # what the gain may go through before it meets the picture
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "pow": np.power,
    "max": np.maximum, "square": np.square, "exp": np.exp,
}  # fmt: skip
MOVES: dict[str, Callable[..., Any]] = {  # what the weights of an exact network may go through
    "slice": lambda x, *, axis, start, stop: x[(*[slice(None)] * axis, slice(start, stop))],
    "concatenate": lambda *parts, axis: np.concatenate(parts, axis),
    "reshape": lambda x, *, shape: x.reshape(shape),
    "transpose": lambda x, *, axes: x.transpose(axes),
}
# And what those of a float network may.
FOLDING: Forms = ARITHMETIC | MOVES | {"matmul": packing.matmul, "pick_rows": operator.getitem}


class Op(NamedTuple):
    name: str
    inputs: Sequence[int]
    options: Mapping[str, Any]


class Plans(NamedTuple):
    """The plans of one config. Each network's last op makes its result."""

    networks: Mapping[str, Sequence[Op]]  # h_s and mem; and those of g_a, g_s and h_a that have a plan
    shapes: Mapping[str, tuple[int, ...]]  # of the weights, by their flat names
    constants: Mapping[str, np.ndarray]

    def without(self, names: Iterable[str]) -> "Plans":
        dropped = set(names)
        return self._replace(networks={name: ops for name, ops in self.networks.items() if name not in dropped})

    def to_bytes(self) -> bytes:
        text = json.dumps([self.networks, self.shapes], separators=(",", ":"))
        return safetensors.numpy.save({**self.constants, "plans": np.frombuffer(text.encode(), np.uint8)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Plans":
        constants = safetensors.numpy.load(data)
        networks, shapes = json.loads(constants.pop("plans").tobytes())
        ops = {name: [Op(*op) for op in each] for name, each in networks.items()}
        return cls(ops, {name: tuple(shape) for name, shape in shapes.items()}, constants)


class Bound(NamedTuple):
    """A network with its weights. Its inputs are the values 0, 1 and so on."""

    ops: dict[int, Op]  # by the value that each makes, in order
    constants: dict[int, Any]


def ops_from_json(ops: Mapping[str, Any]) -> dict[int, Op]:
    return {int(value): Op(*op) for value, op in ops.items()}


def bind(plans: Plans, network: str, params: Params) -> Bound:
    """Gives a network its weights.

    Each use of a weight or a constant gets a negative number of its own, so that a back end may convert it.
    """
    known: dict[int, Any] = {}
    bound = Bound({}, {})
    for value, op in enumerate(plans.networks[network]):
        if op.name == "weight":
            known[value] = functools.reduce(operator.getitem, op.options["name"].split("/"), params)
        elif op.name == "constant":
            known[value] = plans.constants[op.options["name"]]
        elif op.inputs and all(each in known for each in op.inputs):
            known[value] = np.asarray(FOLDING[op.name](*(known[each] for each in op.inputs), **op.options))
        elif op.name != "input":
            inputs = list(op.inputs)
            for place, each in enumerate(op.inputs):
                if each in known:
                    inputs[place] = -1 - len(bound.constants)
                    bound.constants[inputs[place]] = known[each]
            bound.ops[value] = op._replace(inputs=inputs)
    return bound


def replay(ops: Mapping[int, Op], forms: Forms, values: Mapping[int, Any], wanted: Iterable[int]) -> list[Any]:
    """Runs the ops on the `values` that they read, and returns those `wanted`.

    Others are freed after their last use.
    """
    values = dict(values)
    last_use = {each: value for value, op in ops.items() for each in op.inputs} | dict.fromkeys(wanted, -1)
    for value, (name, inputs, options) in ops.items():
        values[value] = forms[name](*[values[each] for each in inputs], **options)
        for each in inputs:
            if last_use[each] == value:
                values.pop(each, None)
    return [values[each] for each in wanted]


def run(bound: Bound, forms: Forms, *inputs: Any) -> Any:
    return replay(bound.ops, forms, bound.constants | dict(enumerate(inputs)), list(bound.ops)[-1:])[0]


def ancestors(result: T, sources: Callable[[T], Iterable[T]]) -> list[T]:
    """Returns a node and all that it is made from, in the order of their `number`."""
    found, waiting = set(), [result]
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += sources(node)
    return sorted(found, key=operator.attrgetter("number"))
