"""The stages that an encoder or a decoder takes through a plan.

An operation waits until a call of `code` needs it. So each call is preceded by two groups of operations: the exact
ones, which are the same group on both sides, and the encoder's own. The decoder ends with those of the output.

| group | portable                                  | not portable                            |
| exact | the evaluator, one operation at a time    | one program, the same for both sides    |
| other | one program, unless it has little to do   | one program                             |

Groups that differ only in their inputs share a program, as the steps of a scan do.
"""

import collections
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from mlic_jax.derived import tails
from mlic_jax.derived.graph import Node
from mlic_jax.derived.plan import Plan
from mlic_jax.runtime import jaxprs, programs


class Compiled(NamedTuple):
    """Operations that run on a device together."""

    program: programs.Program
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Call(NamedTuple):
    """A call of `code`."""

    node: Node
    cdf: Sequence[Node | Compiled]  # from the points that a user's CDF is asked for, to its answer
    on_host: tuple[int, ...]  # the values that the host needs for the distribution
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


Stage = Node | Call | Compiled


class Stages:
    def __init__(self, plan: Plan, portable: bool) -> None:
        self._plan = plan
        self._portable = portable
        self._nodes = plan.graph.nodes
        self._programs: dict[Hashable, programs.Program] = {}

        self.early = set[int]()  # the nodes that the evaluator can run once and for all
        known = {*plan.weights, *plan.graph.constants}
        for index, node in enumerate(self._nodes):
            if known.issuperset(node.inputs) and plan.fixed.issuperset(node.outputs) and not plan.unsupported(node):
                self.early.add(index)
                known.update(node.outputs)

        self._readers = collections.defaultdict[int, set[int]](set)
        for index in plan.analysis | plan.exact | plan.synthesis | {plan.producers[c.outputs[0]] for c in plan.calls}:
            for value in self._nodes[index].inputs:
                self._readers[value].add(index)

    def coding(self, encoding: bool, with_output: bool, compiling: bool) -> list[Stage]:
        """Returns the encoder's stages, or the decoder's, up to the last call or on to the output.

        With `compiling`, products are worth a program.
        """
        plan = self._plan
        stages: list[Stage] = []
        seen = set(self.early)
        for node in plan.calls:
            fresh = plan.ancestors(node.inputs, seen)
            seen |= fresh
            cdf = self._cdf_nodes(fresh)
            exact = (fresh & plan.exact) - cdf
            stages += self._evaluated(exact) if self._portable else self._compiled(exact)
            if encoding:
                stages += self._placed(fresh - plan.exact, compiling)
            stages.append(self._call(node, cdf, encoding))
        if not with_output:
            return stages
        return stages + self._output(plan.synthesis - (seen & plan.exact), compiling)

    def synthesis(self, compiling: bool) -> list[Stage]:
        """Returns the stages from the results of `code` to the output, with no distributions."""
        return self._output(self._plan.synthesis, compiling)

    def _output(self, group: set[int], compiling: bool) -> list[Stage]:
        group = group - self.early
        exact = group & self._plan.exact
        return self._evaluated_if_possible(exact) + self._placed(group - exact, compiling)

    def _cdf_nodes(self, group: set[int]) -> set[int]:
        """Returns the nodes of a user's CDF, which run anew for each set of points."""
        found, values = set(), set[int]()
        for index in sorted(group):
            node = self._nodes[index]
            if node.equation.primitive is tails.CDF_INPUT or not values.isdisjoint(node.inputs):
                found.add(index)
                values.update(node.outputs)
        return found

    def _call(self, node: Node, cdf: set[int], encoding: bool) -> Call:
        stages = self._evaluated_if_possible(
            {i for i in cdf if self._nodes[i].equation.primitive is not tails.CDF_INPUT}
        )
        made = {value for index in cdf for value in self._nodes[index].outputs}
        on_host = [*node.inputs[1:], *(value for stage in stages if isinstance(stage, Node) for value in stage.inputs)]
        inputs = {*node.inputs[0 if encoding else 1 :], *(value for stage in stages for value in stage.inputs)}
        on_host = [value for value in dict.fromkeys(on_host) if value not in made]
        return Call(node, stages, tuple(on_host), tuple(inputs - made), node.outputs)

    def _placed(self, group: set[int], compiling: bool) -> list[Any]:
        """Compiles a group if that is worthwhile or required, and else leaves it to the evaluator."""
        has_products = compiling and any(jaxprs.macs(self._nodes[index].equation) for index in group)
        return self._compiled(group) if has_products or not self._portable else self._evaluated_if_possible(group)

    def _evaluated_if_possible(self, group: set[int]) -> list[Any]:
        possible = not any(self._plan.unsupported(self._nodes[index]) for index in group)
        return self._evaluated(group) if possible else self._compiled(group)

    def _evaluated(self, group: Iterable[int]) -> list[Any]:
        return [self._nodes[index] for index in sorted(group)]

    def _compiled(self, group: set[int]) -> list[Any]:
        """Returns one stage that runs a group of nodes as a program. Groups with the same wiring share it."""
        if not group:
            return []
        graph = self._plan.graph
        nodes = self._evaluated(self._with_broadcasts(group))
        made = {value for node in nodes for value in node.outputs}
        read = [value for value in dict.fromkeys(v for node in nodes for v in node.inputs) if value not in made]
        scalars = {
            value: graph.constants[value]
            for value in read
            if value in graph.constants and value not in graph.counters and graph.constants[value].ndim == 0
        }
        inputs = tuple(value for value in read if value not in scalars)
        outputs = tuple(
            value
            for node in self._evaluated(group)
            for value in node.outputs
            if value in self._plan.outputs or not self._readers[value] <= group
        )

        names = {value: i for i, value in enumerate([*inputs, *(v for node in nodes for v in node.outputs)])}
        wiring = tuple((id(node.equation), *(names.get(v, ~v) for v in node.inputs)) for node in nodes)
        if (key := (wiring, *(names[value] for value in outputs))) not in self._programs:
            function = functools.partial(_replay, nodes, scalars, inputs, outputs)
            self._programs[key] = programs.Program(
                function, lambda *_: (), None if self._portable else programs.DETERMINISTIC
            )
        return [Compiled(self._programs[key], inputs, outputs)]

    def _with_broadcasts(self, group: set[int]) -> set[int]:
        """A program spreads its own constants, which costs it nothing. As inputs they would be whole arrays."""
        producers = {self._plan.producers.get(value, -1) for index in group for value in self._nodes[index].inputs}
        more = {
            i for i in (producers & self.early) - group if self._nodes[i].equation.primitive.name == "broadcast_in_dim"
        }
        return self._with_broadcasts(group | more) if more else group


def _replay(nodes: list[Node], scalars: dict[int, Any], inputs: Any, outputs: Any, *arguments: Any) -> list[Any]:
    values = scalars | dict(zip(inputs, arguments, strict=True))
    for node in nodes:
        values.update(zip(node.outputs, jaxprs.replay(node.equation, [values[v] for v in node.inputs]), strict=True))
    return [values[value] for value in outputs]
