"""Which positions of each node a piece of the picture needs, so that it shrinks from layer to layer and has no seam."""

from collections.abc import Sequence

from mlic_jax.engine.boxes import ceil_div
from mlic_jax.engine.graph import Node

EDGE = 16  # the positions that `filter_edges` mixes, around each multiple of this


def lengths(nodes: Sequence[Node], length: int) -> dict[Node, int]:
    """Returns each node's positions along one side, if the input has so many."""
    found: dict[Node, int] = {}
    for node in nodes:
        found[node] = ceil_div(found[node.inputs[0]], node.stride) * node.block if node.inputs else length
    return found


def computed(node: Node, span: range) -> range:
    """Returns the positions that a node computes, before they are stored as blocks, to fill a span."""
    return range(span.start // node.block, ceil_div(span.stop, node.block))


def edges(span: range) -> range:
    """Returns the edges whose filters reach a span."""
    return range((span.start + EDGE // 2) // EDGE, ceil_div(span.stop + EDGE // 2, EDGE))


def spans(nodes: Sequence[Node], axis: int, length: int, wanted: range) -> dict[Node, range]:
    """Returns what each node must hold along one axis, for `wanted` of the result, if the input has that length."""
    whole, found = lengths(nodes, length), {nodes[-1]: wanted}
    for node in reversed(nodes):
        own = computed(node, found[node])
        seen = range(own.start * node.stride - node.margin, (own.stop - 1) * node.stride - node.margin + node.window)
        if node.op == "filter_edges" and node.options["axis"] == axis:
            seen = range(edges(own).start * EDGE - EDGE // 2, edges(own).stop * EDGE - EDGE // 2)
        for source, span in [(x, seen) for x in node.inputs] + [(x, found[node]) for x in node.operands()]:
            known = found.get(source, span)
            found[source] = range(max(min(known.start, span.start), 0), min(max(known.stop, span.stop), whole[source]))
    return found


def halo(nodes: Sequence[Node], before: int, after: int) -> int:
    """Returns the halo that a cell of the result reads, in cells. A cell has `before` positions in and `after` out."""
    cell = 1 << 20  # which is far from both ends
    seen = (spans(nodes, axis, 2 * cell * before, range(cell * after, (cell + 1) * after))[nodes[0]] for axis in (0, 1))
    return max(max(cell - span.start // before, ceil_div(span.stop, before) - cell - 1) for span in seen)


def widest(nodes: Sequence[Node], before: int) -> int:
    """Returns the most numbers that any node holds for one cell."""
    return max(length**2 * node.channels for node, length in lengths(nodes, before).items() if node.is_stored)
