"""A network as data: a list of steps that holds no picture size, and that is read without JAX.

    Flax module ─ tracing.py ─► Plan ─ bind, with the weights ─► Bound ─ replay ─► native.py: the kernels
                                                                                └► xla.py: XLA, on any device

A step is a `@step` of `ops/`, or one of a few of JAX's own operations. Step i makes value i. What depends on the
weights alone, such as GDN's γ or the filter bank's basis, is folded into a constant as they are bound.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from mlic_jax.engine import threads
from mlic_jax.model.config import Params, Stage

Forms = Mapping[str, Callable[..., Any]]  # a back end's function for each kind of step


class Step(NamedTuple):
    op: str
    inputs: Sequence[int]
    options: Mapping[str, Any]


class Plans(NamedTuple):
    """Of one config. Each network's last step makes its result."""

    networks: Mapping[str, Sequence[Step]]  # h_a, h_s, mem, and the stages g_a0, g_a1, g_s0 and so on
    stages: Mapping[str, Sequence[Stage]]  # of g_a and g_s
    shapes: Mapping[str, tuple[int, ...]]  # of the weights, by their flat names
    constants: Mapping[str, np.ndarray]

    def to_bytes(self) -> bytes:
        text = json.dumps([self.networks, self.stages, self.shapes], separators=(",", ":"))
        return safetensors.numpy.save({**self.constants, "plans": np.frombuffer(text.encode(), np.uint8)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Plans":
        constants = safetensors.numpy.load(data)
        networks, stages, shapes = json.loads(constants.pop("plans").tobytes())
        return cls(
            {name: [Step(*step) for step in steps] for name, steps in networks.items()},
            {name: [Stage(*stage) for stage in each] for name, each in stages.items()},
            {name: tuple(shape) for name, shape in shapes.items()},
            constants,
        )


class Bound(NamedTuple):
    """A network with its weights in a back end's form. Its inputs are the values 0, 1 and so on."""

    steps: Mapping[int, Step]  # by the value that each makes, in order
    constants: dict[int, Any]


def steps_from_json(steps: Mapping[str, Any]) -> dict[int, Step]:
    """A `Bound`'s."""
    return {int(value): Step(*step) for value, step in steps.items()}


def bind(
    plans: Plans, network: str, params: Params, folding: Forms, convert: Callable[[Step, int, np.ndarray], Any]
) -> Bound:
    """`convert(step, place, constant)` gives what that step takes in that place."""
    known: dict[int, Any] = {}
    steps: dict[int, Step] = {}
    uses: list[tuple[Step, int, np.ndarray]] = []
    for value, step in enumerate(plans.networks[network]):
        if step.op == "weight":
            known[value] = params
            for key in step.options["name"].split("/"):
                known[value] = known[value][key]
        elif step.op == "constant":
            known[value] = plans.constants[step.options["name"]]
        elif step.inputs and all(each in known for each in step.inputs):
            known[value] = np.asarray(folding[step.op](*(known[each] for each in step.inputs), **step.options))
        elif step.op != "input":
            inputs = list(step.inputs)
            for place, each in enumerate(step.inputs):
                if each in known:
                    uses.append((step, place, known[each]))
                    inputs[place] = -len(uses)
            steps[value] = step._replace(inputs=inputs)
    return Bound(steps, {-number: convert(*use) for number, use in enumerate(uses, 1)})


def replay(steps: Mapping[int, Step], forms: Forms, values: Mapping[int, Any], wanted: Iterable[int]) -> list[Any]:
    """From the `values` that the steps read, those that are `wanted`. Each other one is freed after its last use."""
    values = dict(values)
    last_use = {each: value for value, step in steps.items() for each in step.inputs} | dict.fromkeys(wanted, -1)
    for value, (op, inputs, options) in steps.items():
        threads.check_wanted()
        values[value] = forms[op](*[values[each] for each in inputs], **options)
        for each in inputs:
            if last_use[each] == value:
                values.pop(each, None)
    return [values[each] for each in wanted]


def run(bound: Bound, forms: Forms, *inputs: Any) -> Any:
    return replay(bound.steps, forms, bound.constants | dict(enumerate(inputs)), list(bound.steps)[-1:])[0]
