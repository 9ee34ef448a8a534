"""Which operations of a forward pass run where, at one shape of x.

| an operation that leads to      | runs                                                       |
| a distribution or a `where`     | in reproducible arithmetic, in the encoder and the decoder |
| only a coded value, as g_a does | in the encoder alone, on any device                        |
| only the output, as g_s does    | in the decoder alone, on any device                        |
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mlic_jax.derived import evaluator, laws
from mlic_jax.derived.graph import Graph, Node
from mlic_jax.engine import jaxprs, programs
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls


class Call(NamedTuple):
    """Of `code`. `cdf` leads from the probe to a user's CDF."""

    node: Node
    cdf: Sequence[Node]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Compiled(NamedTuple):
    """Operations that run on a device together."""

    program: programs.Program
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


Step = Node | Call | Compiled


class Plan:
    """With `check`, it refuses a pass that cannot be decoded. It needs only the shapes of the weights."""

    def __init__(
        self, forward: Callable[..., Any], weights: Sequence[Any], shape: tuple[int, ...], check: bool
    ) -> None:
        like = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in weights]
        with programs.usual_settings(), jax.default_matmul_precision("highest"):
            trace = jax.make_jaxpr(lambda weights, x: calls.run(forward, weights, x, laws.marking), return_shape=True)
            jaxpr, self.result = trace(like, jax.ShapeDtypeStruct(shape, np.float32))
            self.graph = graph = Graph()
            self.weights, self.x = [graph.new(each) for each in like], graph.new(jaxpr.in_avals[-1], secret=True)
            self.outputs = graph.add(jaxpr, [*self.weights, self.x])
        self._makers = {value: i for i, node in enumerate(graph.nodes) for value in node.outputs}
        self.calls = [node for node in graph.nodes if node.equation.primitive is laws.CODE]
        self._obstacles: dict[int, list[jaxprs.Equation]] = {}
        self._exact = self._ancestors(value for call in self.calls for value in call.inputs[1:])
        self._encoding = self._ancestors(call.inputs[0] for call in self.calls)
        if check:
            self._check()
        self.fixed = {*self.weights, *graph.constants}  # the values that are the same for every x
        for node in graph.nodes:
            if self.fixed.issuperset(node.inputs) and node.equation.primitive not in (laws.CODE, laws.PROBE):
                self.fixed.update(node.outputs)

    def _ancestors(self, values: Iterable[int]) -> set[int]:
        """The nodes that these values come from, back to the results of `code`."""
        found, waiting = set(), list(values)
        while waiting:
            index = self._makers.get(waiting.pop())
            if index is not None and index not in found and self.graph.nodes[index].equation.primitive is not laws.CODE:
                found.add(index)
                waiting += self.graph.nodes[index].inputs
        return found

    def _obstacle(self, node: Node) -> list[jaxprs.Equation]:
        if (key := id(node.equation)) not in self._obstacles:
            self._obstacles[key] = [] if node.equation.primitive is laws.PROBE else evaluator.obstacle(node.equation)
        return self._obstacles[key]

    def _check(self) -> None:
        for call in self.calls:
            for value in self.graph.secret.intersection(call.inputs[1:]):
                what = "`where`" if value == call.inputs[2] else "distribution"
                self._refuse_leak(value, f"the {what} at {call.location}", call.location)
        for value in self.graph.secret.intersection(self.outputs):
            self._refuse_leak(value, "the output", "the forward pass")
        nodes = (self.graph.nodes[index] for index in sorted(self._exact))
        if faults := [[*found, *node.around] for node in nodes if (found := self._obstacle(node))]:
            fault = min(faults, key=lambda each: each[0].primitive.name in evaluator.RULES)  # not its casts to complex
            raise MlicError(
                f"{jaxprs.location(fault)}: {fault[0].primitive.name} has no reproducible form, and leads to a "
                "distribution or a `where`, so other machines could not decode. Use other operations there"
            )

    def _refuse_leak(self, value: int, target: str, place: str) -> None:
        """The likeliest fault is where the path from x leaves the operations that make coded values."""
        while value != self.x:
            node = self.graph.nodes[index := self._makers[value]]
            if index in self._encoding and place != "the forward pass":
                break
            place, value = node.location, next(each for each in node.inputs if each in self.graph.secret)
            if index in self._encoding:
                break
        raise MlicError(
            f"{place}: a leak. From here x reaches {target} without going through `code`, and a decoder does not "
            "have x. Use what `code` returned"
        )

    @functools.cached_property
    def macs(self) -> int:
        """Of what may run on a device."""
        wanted = (self._encoding | self._ancestors(self.outputs)) - self._exact
        return sum(jaxprs.macs(self.graph.nodes[index].equation) for index in wanted)

    def steps(self, encoding: bool, compiling: bool) -> tuple[list[Node], list[Step]]:
        """The encoder's or the decoder's: those that can be done once and for all, and the rest."""
        nodes, free = self.graph.nodes, (self._encoding if encoding else self._ancestors(self.outputs)) - self._exact
        on_device = self._on_device(free, compiling)
        once, cdfs = [], dict[int, list[Node]]()  # for each value that follows from a probe, all nodes that do
        steps: list[Node | Call | list[Node]] = []
        waiting, awaited, early = list[Node](), set[int](), {*self.weights, *self.graph.constants}
        for index, node in enumerate(nodes):
            step: Node | Call = node
            if index in on_device:
                waiting.append(node)
                awaited.update(node.outputs)
                continue
            if node.equation.primitive is laws.CODE:
                cdf = [] if node.equation.params["law"] else cdfs[node.inputs[3]][1:]
                read = {
                    value for each in (node._replace(inputs=node.inputs[not encoding :]), *cdf) for value in each.inputs
                }
                step = Call(node, cdf, tuple(read - cdfs.keys()), node.outputs)
            elif index not in free and index not in self._exact:
                continue
            elif node.equation.primitive is laws.PROBE or not cdfs.keys().isdisjoint(node.inputs):
                (cdf := next((cdfs[value] for value in node.inputs if value in cdfs), [])).append(node)
                cdfs.update(dict.fromkeys(node.outputs, cdf))
                continue
            elif early.issuperset(node.inputs):
                once.append(node)
                early.update(node.outputs)
                continue
            if not awaited.isdisjoint(step.inputs):
                steps.append(waiting)
                waiting, awaited = [], set()
            steps.append(step)
        return once, self._compiled([*steps, waiting] if waiting else steps)

    def _on_device(self, free: set[int], compiling: bool) -> set[int]:
        """Products, what NumPy cannot run, and all between those. The odds and ends around them need no compiler."""
        nodes = self.graph.nodes
        heavy = {i for i in free if self._obstacle(nodes[i]) or (compiling and jaxprs.macs(nodes[i].equation))}
        chosen, made = set[int](), set[int]()
        for index in sorted(free & self._ancestors(value for i in heavy for value in nodes[i].outputs)):
            node = nodes[index]
            if index in heavy or not made.isdisjoint(node.inputs) or self.fixed.issuperset(node.inputs):
                chosen.add(index)
                made.update(set(node.outputs) - (set() if index in heavy else self.fixed))
        return chosen

    def _compiled(self, steps: Sequence[Node | Call | list[Node]]) -> list[Step]:
        result, needed = list[Step](), set(self.outputs)
        for step in reversed(steps):
            if isinstance(step, list):
                made = {value for node in step for value in node.outputs}
                read = {value for node in step for value in node.inputs} - made
                scalars = {v: c for v in read if (c := self.graph.constants.get(v)) is not None and c.ndim == 0}
                inputs, outputs = tuple(sorted(read - scalars.keys())), tuple(sorted(made & needed))
                function = functools.partial(_replay, step, scalars, inputs, outputs)
                result.append(Compiled(programs.Program(function, lambda *_: ()), inputs, outputs))
            else:
                result.append(step)
            needed.update(result[-1].inputs)
        return result[::-1]


def _replay(nodes: list[Node], scalars: dict[int, Any], inputs: Any, outputs: Any, *arguments: Any) -> list[Any]:
    values = scalars | dict(zip(inputs, arguments, strict=True))
    for node in nodes:
        values.update(zip(node.outputs, jaxprs.replay(node.equation, [values[v] for v in node.inputs]), strict=True))
    return [values[value] for value in outputs]
