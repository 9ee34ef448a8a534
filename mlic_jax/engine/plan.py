"""A network as data: a list of steps that holds no picture size, and that is read without JAX.

    Flax module ─ tracing.py ─► Plan ─ bind, with the weights ─► Bound ─ replay ─► graph.py, and on to the kernels
                                                                                └► xla.py: XLA, on any device

A step is a `@step` of `ops/`, or one of a few of JAX's own operations. Step i makes value i. What depends on the
weights alone, such as GDN's γ or the filter bank's basis, is folded into a constant as they are bound.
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
Forms = Mapping[str, Callable[..., Any]]  # a back end's function for each kind of step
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


class Step(NamedTuple):
    op: str
    inputs: Sequence[int]
    options: Mapping[str, Any]


class Plans(NamedTuple):
    """The plans of one config. Each network's last step makes its result."""

    networks: Mapping[str, Sequence[Step]]  # h_s and mem; and those of g_a, g_s and h_a that have a plan
    shapes: Mapping[str, tuple[int, ...]]  # of the weights, by their flat names
    constants: Mapping[str, np.ndarray]

    def without(self, names: Iterable[str]) -> "Plans":
        dropped = set(names)
        return self._replace(networks={name: steps for name, steps in self.networks.items() if name not in dropped})

    def to_bytes(self) -> bytes:
        text = json.dumps([self.networks, self.shapes], separators=(",", ":"))
        return safetensors.numpy.save({**self.constants, "plans": np.frombuffer(text.encode(), np.uint8)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Plans":
        constants = safetensors.numpy.load(data)
        networks, shapes = json.loads(constants.pop("plans").tobytes())
        steps = {name: [Step(*step) for step in each] for name, each in networks.items()}
        return cls(steps, {name: tuple(shape) for name, shape in shapes.items()}, constants)


class Bound(NamedTuple):
    """A network with its weights. Its inputs are the values 0, 1 and so on."""

    steps: dict[int, Step]  # by the value that each makes, in order
    constants: dict[int, Any]


def steps_from_json(steps: Mapping[str, Any]) -> dict[int, Step]:
    return {int(value): Step(*step) for value, step in steps.items()}


def bind(plans: Plans, network: str, params: Params) -> Bound:
    """Each use of a weight or a constant gets a negative number of its own, so that a back end may convert it."""
    known: dict[int, Any] = {}
    bound = Bound({}, {})
    for value, step in enumerate(plans.networks[network]):
        if step.op == "weight":
            known[value] = functools.reduce(operator.getitem, step.options["name"].split("/"), params)
        elif step.op == "constant":
            known[value] = plans.constants[step.options["name"]]
        elif step.inputs and all(each in known for each in step.inputs):
            known[value] = np.asarray(FOLDING[step.op](*(known[each] for each in step.inputs), **step.options))
        elif step.op != "input":
            inputs = list(step.inputs)
            for place, each in enumerate(step.inputs):
                if each in known:
                    inputs[place] = -1 - len(bound.constants)
                    bound.constants[inputs[place]] = known[each]
            bound.steps[value] = step._replace(inputs=inputs)
    return bound


def replay(steps: Mapping[int, Step], forms: Forms, values: Mapping[int, Any], wanted: Iterable[int]) -> list[Any]:
    """From the `values` that the steps read, those that are `wanted`. Each other one is freed after its last use."""
    values = dict(values)
    last_use = {each: value for value, step in steps.items() for each in step.inputs} | dict.fromkeys(wanted, -1)
    for value, (op, inputs, options) in steps.items():
        values[value] = forms[op](*[values[each] for each in inputs], **options)
        for each in inputs:
            if last_use[each] == value:
                values.pop(each, None)
    return [values[each] for each in wanted]


def run(bound: Bound, forms: Forms, *inputs: Any) -> Any:
    return replay(bound.steps, forms, bound.constants | dict(enumerate(inputs)), list(bound.steps)[-1:])[0]


def ancestors(result: T, sources: Callable[[T], Iterable[T]]) -> list[T]:
    """Returns a node and all that it is made from, in the order of their `number`."""
    found, waiting = set(), [result]
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += sources(node)
    return sorted(found, key=operator.attrgetter("number"))
