"""A forward pass at one shape of x, with its operations sorted by who needs them.

The results of `code` are all that a decoder has, so they cut the traced pass into three parts:

    x ──g_a──▶ value ──▶ code ──▶ ŷ ──g_s──▶ output
                          ▲       │
                          └───────┘ the entropy model: what leads to a later distribution or `where`

Both sides run the entropy model, and a range coder needs the very same numbers from both, so it is the `exact` part.
The other two run on one side each, where last bits do not matter. stages.py puts all three in order.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from mlic_jax.derived import evaluator, tails
from mlic_jax.derived.graph import Graph, Node
from mlic_jax.errors import MlicError
from mlic_jax.runtime import jaxprs, programs


class Plan:
    """Traces `forward(weights, x, given)`, which needs only their shapes. Values and nodes go by their numbers."""

    def __init__(
        self, forward: Callable[..., Any], weights: Sequence[Any], x: Any, given: Sequence[Any], exact_output: bool
    ) -> None:
        self.graph = graph = Graph()
        self.weights = [graph.new(each) for each in weights]
        self.x = graph.new(x, encoder_only=True)
        self.given = [graph.new(each) for each in given]
        with programs.usual_settings(), jax.default_matmul_precision("highest"):
            jaxpr, self.result = jax.make_jaxpr(forward, return_shape=True)(weights, x, given)
            self.outputs = graph.add(jaxpr, [*self.weights, self.x, *self.given])
        self.producers = {value: index for index, node in enumerate(graph.nodes) for value in node.outputs}
        self.calls = [node for node in graph.nodes if node.equation.primitive is tails.CODE]

        self.analysis = self.ancestors(call.inputs[0] for call in self.calls)
        self.synthesis = self.ancestors(self.outputs)
        self.exact = self.ancestors(value for call in self.calls for value in call.inputs[1:])
        if exact_output:
            self.exact |= self.synthesis

        self.fixed = {*self.weights, *graph.constants}  # the values that are the same for every x
        for node in graph.nodes:
            if self.fixed.issuperset(node.inputs) and node.equation.primitive not in (tails.CODE, tails.CDF_INPUT):
                self.fixed.update(node.outputs)
        self._unsupported: dict[int, list[jaxprs.Equation]] = {}

    def ancestors(self, values: Iterable[int], known: set[int] | frozenset[int] = frozenset()) -> set[int]:
        """Returns the nodes that these values come from, back to the results of `code` and to the `known` nodes."""
        found = set()
        waiting = list(values)
        while waiting:
            index = self.producers.get(waiting.pop())
            if index is None or index in found or index in known:
                continue
            if (node := self.graph.nodes[index]).equation.primitive is not tails.CODE:
                found.add(index)
                waiting += node.inputs
        return found

    def unsupported(self, node: Node) -> list[jaxprs.Equation]:
        """Returns what keeps the evaluator from running a node, if anything."""
        if (key := id(node.equation)) not in self._unsupported:
            self._unsupported[key] = (
                [] if node.equation.primitive is tails.CDF_INPUT else evaluator.unsupported(node.equation)
            )
        return self._unsupported[key]

    def refuse_leaks(self) -> None:
        for call in self.calls:
            for value in self.graph.encoder_only.intersection(call.inputs[1:]):
                what = "`where`" if value == call.inputs[2] else "distribution"
                raise _leak(self._departure(value) or call, f"the {what} at {call.location}")
        for value in self.graph.encoder_only.intersection(self.outputs):
            producer = self.graph.nodes[self.producers[value]] if value != self.x else None
            raise _leak(self._departure(value) or producer, "the output")

    def _departure(self, value: int) -> Node | None:
        """Returns where the path from x to a value leaves the analysis, which is the likeliest place of a leak."""
        node = None
        while value != self.x and self.producers[value] not in self.analysis:
            node = self.graph.nodes[self.producers[value]]
            value = next(each for each in node.inputs if each in self.graph.encoder_only)
        return node

    def refuse_unsupported(self) -> None:
        nodes = (self.graph.nodes[index] for index in sorted(self.exact))
        if faults := [[*found, *node.around] for node in nodes if (found := self.unsupported(node))]:
            # An FFT comes with casts to complex, which are unsupported too, and say less.
            fault = min(faults, key=lambda each: each[0].primitive.name in evaluator.RULES)
            raise MlicError(
                f"{jaxprs.location(fault)}: {fault[0].primitive.name} has no reproducible form, and leads to a "
                "distribution, a `where` or an exact output, so other machines could not decode. "
                "Use other operations there"
            )


def _leak(node: Node | None, target: str) -> MlicError:
    return MlicError(
        f"{node.location if node else 'the forward pass'}: a leak. From here x reaches {target} without going through "
        "`code`, and a decoder does not have x. Use what `code` returned"
    )
