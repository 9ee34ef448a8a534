"""A bound plan as a graph of few kinds of node, in which elementwise ops have joined their neighbours.

    mixed = conv(x)                              conv ─► mixed
    gate = conv(gelu(mixed))              ─►     [gelu] conv [· 4, logistic, · mixed] ─► product
    product = mixed * logistic(4 * gate)

The ops in brackets are links, which a kernel applies as it reads or writes a tensor. Likewise a 1×1 convolution reads
the parts of a concatenation, which is then never stored. The graph holds no picture size.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from mlic_jax.engine import plan
from mlic_jax.engine.boxes import ANCHORS
from mlic_jax.engine.kernels.views import WHOLE
from mlic_jax.model.config import Params

Link = tuple[str, Any]  # an operation and its operand: a node, an array, a function of the gain, or None
VIEWS = ("slice", "take")  # these are another way to walk their input
JOINS = ("concatenate", "put")  # and these only hold their inputs
_WITHOUT_LINKS = ("input", "filter_edges", "code", *VIEWS, *JOINS)
_REVERSED = {"sub": "reversed_sub", "div": "reversed_div"}


@dataclasses.dataclass(eq=False)
class Node:
    """A tensor, and how it is made. The op "map" is a copy, through its window, its links and its block."""

    op: str
    inputs: list["Node"]
    channels: int
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    window: int = 1  # along each side, how many positions of its input one position reads
    stride: int = 1
    block: int = 1  # each position that it computes is stored as a block with this side
    half: Any = None  # the parity of its positions, or WHOLE; by default, that of its first input
    links: list[Link] = dataclasses.field(default_factory=list)  # on its result, once that is in blocks
    is_stored: bool = True  # if not, a convolution makes it as it reads it
    number: int = dataclasses.field(default_factory=itertools.count().__next__)

    def __post_init__(self) -> None:
        self.half = self.inputs[0].half if self.half is None else self.half
        self.margin = 0 if self.op == "map" else self.window // 2  # how far a window reaches before its position

    def sources(self) -> list["Node"]:
        return [*self.inputs, *self.operands()]

    def operands(self) -> list["Node"]:
        return [operand for _, operand in self.links if isinstance(operand, Node)]


def _conv(x: Node, kernel: np.ndarray, bias: np.ndarray, *, stride: int = 1) -> Node:
    return Node("conv", [x], len(bias), {"kernel": kernel, "bias": bias}, len(kernel), stride)


def _slice(x: Node, *, start: int, stop: int, axis: int = 3) -> Node:
    return Node("slice", [x], stop - start, {"start": start})


def _concatenate(*parts: Node, axis: int = 3) -> Node:
    return Node("concatenate", list(parts), sum(part.channels for part in parts))


def _from_blocks(x: Node, *, size: int) -> Node:
    return Node("map", [x], x.channels // size**2, block=size)


def _pixel_shuffle(x: Node, *, factor: int) -> Node:
    """A shuffle is `from_blocks` of the channels in another order, which a convolution gives for nothing."""
    order = np.arange(x.channels).reshape(-1, factor**2).T.ravel()
    if x.op == "conv":
        return _from_blocks(dataclasses.replace(x, options=x.options | {"order": order}), size=factor)
    return _from_blocks(_concatenate(*(_slice(x, start=i, stop=i + 1) for i in order.tolist())), size=factor)


def _take(x: Node, *, half: int) -> Node:
    return Node("take", [x], x.channels, half=half)


def _put(packed: Node, rest: Any = 0, *, half: int) -> Node:
    packed, rest = _broadcast(packed, rest)
    if isinstance(rest, Node):
        return Node("put", [packed, _take(rest, half=1 - half)], packed.channels, half=WHOLE)
    return Node("put", [packed], packed.channels, {"rest": rest}, half=WHOLE)


def _attention(q: Node, k: Node, v: Node, *, heads: int, scale: float) -> Node:
    def head(index: int) -> Node:
        queries, keys, values = (
            _slice(x, start=index * x.channels // heads, stop=(index + 1) * x.channels // heads) for x in (q, k, v)
        )
        values = values if scale else Node("summary", [keys, values], values.channels)
        return Node("attention", [queries, keys, values], values.channels, {"scale": scale})

    return _concatenate(*map(head, range(heads)))


def _intra_attention(q: Node, k: Node, v: Node, **options: Any) -> Node:
    halves = _take(q, half=1 - ANCHORS), _take(k, half=ANCHORS), _take(v, half=ANCHORS)
    return _put(_attention(*halves, **options), half=1 - ANCHORS)


def _local_attention(qkv: Node, table: np.ndarray, *, size: int, half: int) -> Node:
    return Node("local_attention", [qkv], size**2 * qkv.channels // 3, {"table": table}, size, half=half)


def _broadcast(*operands: Any) -> list[Any]:
    """Repeats a node of one channel, if another operand has more."""
    width = max(x.channels if isinstance(x, Node) else np.size(value_of(x, 1)) for x in operands)
    return [_concatenate(*[x] * width) if isinstance(x, Node) and x.channels < width else x for x in operands]


def value_of(constant: Any, gain: float) -> Any:
    return constant(gain) if callable(constant) else constant


def _elementwise(op: str, first: Any, second: Any = None) -> Any:
    if not isinstance(first, Node) and not isinstance(second, Node):
        return lambda gain: plan.ARITHMETIC[op](*(value_of(x, gain) for x in (first, second) if x is not None))
    first, second = _broadcast(first, second)
    if first is second and op == "mul":
        op, second = "square", None
    # It goes with the operand that is made last, which is the likelier to have no other reader.
    if getattr(second, "number", -1) > getattr(first, "number", -1):
        op, first, second = _REVERSED.get(op, op), second, first
    return Node("map", [first], first.channels, links=[(op, second)])


_FORMS: dict[str, Callable[..., Any]] = {  # every other op is elementwise
    "conv": _conv,
    "matmul": lambda x, matrix: _conv(x, matrix[None, None], np.zeros(matrix.shape[1])),
    "depthwise": lambda x, taps, bias: Node("depthwise", [x], x.channels, {"taps": taps, "bias": bias}, len(taps)),
    "layer_norm": lambda x, taps, bias: Node("layer_norm", [x], x.channels, {"taps": taps, "bias": bias}),
    "differences": lambda x: Node("differences", [x], 8 * x.channels, window=3),
    "filter_edges": lambda x, matrix, axis: Node("filter_edges", [x], x.channels, {"matrix": matrix, "axis": axis - 1}),
    "slice": _slice,
    "concatenate": _concatenate,
    "to_blocks": lambda x, size: Node("map", [x], x.channels * size**2, window=size, stride=size),
    "from_blocks": _from_blocks,
    "pixel_shuffle": _pixel_shuffle,
    "enlarge": lambda x, factor: _from_blocks(_concatenate(*[x] * factor**2), size=factor),
    "take": _take,
    "put": _put,
    "keep": lambda x, half: _put(_take(x, half=half), half=half),
    "local_attention": _local_attention,
    "intra_attention": _intra_attention,
    "inter_attention": _attention,
    "code": lambda scale, mean, **options: Node("code", list(map(_concatenate, (scale, mean))), mean.channels, options),
}


def build(plans: plan.Plans, network: str, params: Params) -> list[Node]:
    """Returns a network's nodes in order. The first is its input, and the last holds its result."""
    bound, x = plan.bind(plans, network, params), Node("input", [], **plans.networks[network][0].options, half=WHOLE)
    forms = {op.name: functools.partial(_elementwise, op.name) for op in bound.ops.values()} | _FORMS
    nodes = plan.ancestors(_concatenate(plan.run(bound, forms, x, np.float32)), Node.sources)
    readers = _readers(nodes)
    for node in nodes[1:]:
        if len(readers[node.inputs[0]]) == 1:
            _take_over(node, node.inputs[0])
    nodes = plan.ancestors(nodes[-1], Node.sources)
    readers = _readers(nodes)
    for node in reversed(nodes[:-1]):
        is_links_alone = _is_pointwise(node, "map") and node.block == 1
        if node.op == "concatenate" or (is_links_alone and len(readers[node]) == 1):
            node.is_stored = not all(_can_make(reader, node) for reader in readers[node])
    return nodes


def _readers(nodes: list[Node]) -> dict[Node, list[Node]]:
    readers = collections.defaultdict(list)
    for node in nodes:
        for source in node.sources():
            readers[source].append(node)
    return readers


def _is_pointwise(node: Node, op: str) -> bool:
    return node.op == op and node.window == node.stride == 1


def _take_over(node: Node, source: Node) -> None:
    """Lets a node do the work of a source that nothing else reads, if one kernel can do both."""
    if _is_pointwise(node, "map") and source.op not in _WITHOUT_LINKS:
        # The node becomes its source, with more links or with blocks. Blocks must come before any link.
        if node.block == 1 or (source.block == 1 and not source.links):
            own = {"channels": node.channels, "number": node.number, "block": source.block * node.block}
            vars(node).update(vars(source), **own, links=source.links + node.links)
    elif _is_pointwise(node, "conv") and source.op == "map" and source.block == 1 and not source.links:
        node.inputs = source.inputs  # a 1×1 convolution of folded blocks is one with a window and a stride
        node.window = node.stride = source.window


def _can_make(reader: Node, source: Node) -> bool:
    """Returns whether a reader can make its source as it goes.

    A 1×1 convolution can. So can a node that one makes, if its links treat all the parts of a concatenation alike.
    """
    if reader.is_stored:
        return _is_pointwise(reader, "conv") and source not in reader.operands()
    return not reader.operands() and all(np.size(value_of(operand, 1)) == 1 for _, operand in reader.links)
