"""Finds where the examples of a batch see each other.

Such a model trains on what no decoder has, since a file holds one example. The pass is traced with a batch whose size
is a prime that divides no other side. Whatever reshapes follow, a value then holds every example once just if its size
has that factor once. An operation mixes examples if it loses the factor, gains another, or works along the batch.
Shapes cannot tell a wrong reshape or a scatter from a sound one, so those pass.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

from mlic_jax.derived.graph import Graph, Node
from mlic_jax.derived.plan import Plan
from mlic_jax.derived.tails import CODE
from mlic_jax.runtime import jaxprs

_TAKING = {"slice", "dynamic_slice", "split", "unstack"}  # one example at a time, as a Python loop does
_JOINING = {"concatenate", "stack", "dynamic_update_slice", "scatter"}
_RUNNING = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


def prime_batch_size(plan: Plan) -> int:
    """Returns a prime that divides no side in this plan, which is of one example."""
    sides = {side for shape in plan.graph.shapes for side in getattr(shape, "shape", ()) if side}
    primes = (n for n in itertools.count(7) if all(n % factor for factor in range(2, n)))
    return next(prime for prime in primes if all(side % prime for side in sides))


def first_mixing_node(plan: Plan, batch: int) -> Node | None:
    """Returns the first node that mixes the examples, in a plan of `batch` of them.

    An output with no batch axis, such as a mean loss, may come from all.
    """
    outputs = [value for value in plan.outputs if _factors(plan.graph, value, batch)]
    wanted = plan.analysis | plan.exact | plan.ancestors(outputs) | {plan.producers[c.outputs[0]] for c in plan.calls}
    return _search(plan.graph, (plan.graph.nodes[index] for index in sorted(wanted)), {plan.x, *plan.given}, batch)


def _factors(graph: Graph, value: int, batch: int) -> int:
    size = math.prod(getattr(graph.shapes[value], "shape", ()))
    return 0 if size == 0 or size % batch else 1 if size % batch**2 else 2


def _search(graph: Graph, nodes: Iterable[Node], of_x: set[int], batch: int) -> Node | None:
    for node in nodes:
        is_empty = all(0 in getattr(graph.shapes[value], "shape", ()) for value in node.outputs)  # as in `jnp.pad`
        if is_empty or of_x.isdisjoint(node.inputs):
            continue
        if _mixes(graph, node, of_x, batch):
            return node
        for body in jaxprs.inside(node.equation):
            inner = Graph()
            inputs = [inner.new(aval) for aval in getattr(body, "in_avals", ())]
            if batched := {value for value in inputs if _factors(inner, value, batch)}:
                inner.add(body, inputs, (node.equation, *node.around))
                if found := _search(inner, inner.nodes, batched, batch):
                    return found
        of_x.update(node.outputs)
    return None


def _mixes(graph: Graph, node: Node, of_x: set[int], batch: int) -> bool:
    name, options = node.equation.primitive.name, node.equation.params
    before = {_factors(graph, value, batch) for value in node.inputs if value in of_x}
    after = {_factors(graph, value, batch) for value in node.outputs}
    shape = getattr(graph.shapes[node.inputs[0]], "shape", ())
    if name in ("scan", "while", "cond"):  # whose counters have no batch axis
        carries = name == "scan" and jaxprs.scan_parts(options, node.inputs)[1]
        return bool(carries) and options["length"] == batch
    if 2 in after or (0 in before and 1 in after and name not in _JOINING and node.equation.primitive is not CODE):
        return True
    if 1 in before and 0 in after:
        sizes = (graph.shapes[value].size for value in node.outputs)
        return name not in _TAKING or any(size * batch > math.prod(shape) for size in sizes)
    if name == "gather" and node.inputs[0] in of_x and node.inputs[1] not in of_x:
        return any(shape[axis] == batch for axis in options["dimension_numbers"].collapsed_slice_dims)
    shapes = [getattr(graph.shapes[value], "shape", ()) for value in node.inputs]
    is_convolution = name == "conv_general_dilated"
    along = _convolved_axes(options, shapes[1], batch) if is_convolution else _axes_along(name, options)
    operands = zip(node.inputs, shapes, along, strict=False)
    return any(sides[axis] % batch == 0 for value, sides, axes in operands if value in of_x and sides for axis in axes)


def _axes_along(name: str, options: dict[str, Any]) -> Iterable[Sequence[int]]:
    """Returns, for each of an operation's first operands, the axes along which it moves or combines values."""
    if name in _RUNNING:
        return [[options["axis"]]]
    if name.startswith("reduce_window"):
        windows = zip(options["window_dimensions"], options["window_dilation"], options["window_strides"], strict=True)
        return itertools.repeat([axis for axis, window in enumerate(windows) if _overlap(*window)])
    match name:
        case "rev":
            return [options["dimensions"]]
        case "sort":
            return itertools.repeat([options["dimension"]])
        case "top_k":
            return [[options.get("axis", -1)]]
        case "fft":
            return [range(-len(options["fft_lengths"]), 0)]
        case "pad":  # which shifts if it adds at one end and cuts at the other
            return [[axis for axis, (low, high, _) in enumerate(options["padding_config"]) if low * high < 0]]
        case "dot_general":
            return options["dimension_numbers"][0]
        case "triangular_solve":
            return [[], [-2 if options["left_side"] else -1]]
    return []


def _convolved_axes(options: dict[str, Any], kernel: tuple[int, ...], batch: int) -> list[Sequence[int]]:
    """Returns the axes of a convolution's input, and of its kernel, along which it combines values."""
    (_, channels, *spatial), (_, *summed), _ = options["dimension_numbers"]
    strides = map(max, options["window_strides"], options["lhs_dilation"])
    windows = zip(spatial, summed[1:], options["rhs_dilation"], strides, strict=True)
    axes = [axis for axis, taps, dilation, stride in windows if _overlap(kernel[taps], dilation, stride)]
    is_grouped = options["feature_group_count"] % batch == 0  # as `vmap` gives each example a kernel of its own
    return [axes if is_grouped else [channels, *axes], summed]


def _overlap(size: int, dilation: int, stride: int) -> bool:
    """Returns whether a window reaches past the start of the next. If not, each may lie within one example."""
    return (size - 1) * dilation >= stride
