"""The kernels as a back end: from a graph, and a piece of a picture, to a schedule of calls.

Every node gets a view, whose positions are numbered as in the whole input. Slices and halves are views of their inputs,
and the parts of a concatenation are read where they lie or written straight into it, so few numbers are ever copied.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mlic_jax.engine import fixed_point, graph, packing, regions
from mlic_jax.engine.boxes import Extent
from mlic_jax.engine.graph import JOINS, VIEWS, Link, Node
from mlic_jax.engine.kernels.views import WHOLE, Axis, Buffer, View
from mlic_jax.engine.regions import EDGE
from mlic_jax.engine.schedule import Schedule, spare_arenas


def scheduler(nodes: Sequence[Node], is_exact: bool) -> Callable[..., Schedule]:
    """Packs a graph's weights, and returns `schedule(extent, wanted, gain)`, which remembers its results.

    `extent` is the input's height and width. `wanted` is a range of the result along each of those, or None for all.
    """
    spare_arenas.clear()  # or they would add to the peak that the packed weights make
    kernels = {node: (packing.exact_kernel if is_exact else packing.float_kernel)(node) for node in nodes}
    return functools.lru_cache(32)(lambda *piece: _Lowering(kernels, is_exact, *piece).schedule())


class _Lowering:
    """Turns a graph into calls, for one size of input.

    `schedule` first goes backwards, so that a concatenation can offer shares of its memory to the nodes that make its
    parts. Then it goes forwards, and adds each node's calls. `_boxes` holds the positions that each node must compute.
    """

    def __init__(self, kernels: Mapping[Node, Any], is_exact: bool, extent: Extent, wanted: Any, gain: float) -> None:
        self._kernels = kernels
        self._nodes = nodes = list(kernels)
        self._is_exact = is_exact
        self._is_cropped = wanted is not None
        self._gain = gain
        self._lengths = [regions.lengths(nodes, length) for length in extent]
        self._boxes = {node: tuple(range(lengths[node]) for lengths in self._lengths) for node in nodes}
        if wanted:
            down, across = (regions.spans(nodes, axis, extent[axis], wanted[axis]) for axis in (0, 1))
            self._boxes |= {node: (down[node], across[node]) for node in nodes[1:]}
        self._views: dict[Node, View] = {}
        self._calls: list[tuple[Any, Sequence[Any]]] = []

    def schedule(self) -> Schedule:
        stored = [node for node in self._nodes if node.is_stored]
        for node in reversed(stored):
            if node.op not in VIEWS:
                self._place(node)
        for node in stored[1:]:
            self._lower(node)
        return Schedule(self._calls, self._views[self._nodes[0]], self._views[self._nodes[-1]])

    def _place(self, node: Node) -> None:
        """Gives a node its memory, unless a later one has, and offers shares of it to the nodes that it joins."""
        if node not in self._views and node.op == "concatenate" and (first := self._views.get(node.inputs[0])):
            # If the parts already lie side by side in a later concatenation, as MEM++'s slices do, reuse that memory.
            joined = first._replace(channels=node.channels)
            if all(self._views.get(part) == share for part, share in _shares(node, joined)):
                self._views[node] = joined
        if node not in self._views:
            self._views[node] = self._new_view(node)
        if node.op == "code":  # Python gets dense arrays
            self._views |= {each: self._new_view(each) for each in node.inputs}
        for part, share in _shares(node, self._views[node]) if node.op in JOINS else ():
            if part.op not in ("input", "code", *VIEWS) and self._boxes[part] == self._boxes[node]:
                self._views.setdefault(part, share)

    def _new_view(self, node: Node) -> View:
        """The positions of a half, or of attention's summary, lie in one row."""
        rows, columns = self._boxes[node]
        if node.op == "summary":
            rows, columns = range(1), range(node.inputs[0].channels)
        elif node.half != WHOLE:
            rows, columns = range(1), range((len(rows) * len(columns) + 1 - node.half) // 2)
        buffer = Buffer(len(rows) * len(columns) * node.channels, np.dtype(np.int32 if self._is_exact else np.float32))
        view = View.dense(buffer, len(rows), len(columns), node.channels)
        return view.windows((len(rows), 1, 1, -rows.start), (len(columns), 1, 1, -columns.start))

    def _walk(self, node: Node, view: View, window: int = 1, stride: int = 1, margin: int = 0) -> View:
        """Returns a view's windows at the positions that a node computes."""
        if window == stride == 1 and not self._is_cropped:
            return view
        spans = (regions.computed(node, span) for span in self._boxes[node])
        return view.windows(*((len(span), window, stride, span.start * stride - margin) for span in spans))

    def _lower(self, node: Node) -> None:
        x: Any = self._views.get(node.inputs[0])
        if node.op == "slice":
            self._views[node] = x.channel_range(node.options["start"], node.options["start"] + node.channels)
        elif node.op == "take":
            self._views[node] = x._replace(half=node.half)
        elif node.op in JOINS:
            self._join(node, self._views[node])
        elif node.op == "code":
            self._calls.append((node.options, [self._views[each] for each in (*node.inputs, node)]))
        elif node.op == "filter_edges":
            self._filter_edges(node, x, self._views[node])
        else:
            self._call_kernel(node)

    def _join(self, node: Node, out: View) -> None:
        for part, share in _shares(node, out):
            if self._views[part] != share:
                self._calls.append(("map", [self._walk(node, self._views[part]), self._walk(node, share)]))
        if "rest" in node.options:
            rest = out._replace(half=1 - node.inputs[0].half)
            self._calls.append(("map", [_repeated(self._numbers(node.options["rest"]), rest), rest]))

    def _call_kernel(self, node: Node) -> None:
        def read(source: Node) -> View:
            return self._walk(node, self._views[source], node.window, node.stride, node.margin)

        def written(source: Node) -> View:
            return self._walk(node, self._views[source], node.block, node.block)

        def parts(source: Node) -> list[View]:
            if source.is_stored:
                return [read(source)]
            return [self._linked(part, source.links, read) for each in source.inputs for part in parts(each)]

        inputs = [part for source in node.inputs for part in parts(source)]
        if node.op == "local_attention":
            inputs = [inputs[0]._replace(half=node.half)]
        self._add_call(node, *inputs, self._linked(written(node), node.links, written))

    def _add_call(self, node: Node, *views: View) -> None:
        """Adds a node's call.

        `views` are the kernel's inputs and its output. A convolution is first told how many parts it reads.
        """
        name, *weights = self._kernels[node]
        count = [len(views) - 1] if name.endswith("_conv") else []
        self._calls.append((name, [*count, *views, *weights]))

    def _numbers(self, constant: Any) -> np.ndarray:
        value = graph.value_of(constant, self._gain)
        return np.ravel(fixed_point.to_fixed(value) if self._is_exact else np.asarray(value, np.float32))

    def _linked(self, view: View, links: Sequence[Link], view_of: Callable[[Node], View]) -> View:
        """Returns a view with elementwise ops attached, which the kernel applies as it reads or writes the view."""

        def argument(operand: Any) -> View | int:
            if isinstance(operand, Node):
                return view_of(operand)
            numbers = self._numbers(0 if operand is None else operand)
            return int(numbers.view(np.int32)[0]) if numbers.size == 1 else _repeated(numbers, view)

        prefix = "exact_" if self._is_exact else "float_"
        return view._replace(links=(*view.links, *((prefix + name, argument(operand)) for name, operand in links)))

    def _filter_edges(self, node: Node, *views: View) -> None:
        """Filters each window that straddles an inner edge. The picture's own rim is copied."""
        axis = node.options["axis"]
        length, edges = self._lengths[axis][node], regions.edges(self._boxes[node][axis])

        def walked(positions: int, window: int, start: int) -> list[View]:
            walks = [(len(span), 1, 1, span.start) for span in self._boxes[node]]
            walks[axis] = positions, window, window, start
            return [view.windows(*walks) for view in views]

        inner = range(max(edges.start, 1), min(edges.stop, length // EDGE))
        self._add_call(node, *walked(len(inner), EDGE, inner.start * EDGE - EDGE // 2))
        self._calls += [("map", walked(EDGE // 2, 1, start)) for start in (0, length - EDGE // 2)]


def _shares(node: Node, whole: View) -> list[tuple[Node, View]]:
    """Returns each input that a node joins, with its share of the node's view."""
    if node.op == "put":
        return [(part, whole._replace(half=part.half)) for part in node.inputs]
    ends = itertools.pairwise(itertools.accumulate((part.channels for part in node.inputs), initial=0))
    return [(part, whole.channel_range(*end)) for part, end in zip(node.inputs, ends, strict=True)]


def _repeated(numbers: np.ndarray, like: View) -> View:
    """Returns one number, or one for each channel, in the shape of a view."""
    row = np.tile(numbers, like.down.window * like.across.window * like.channels // numbers.size)
    down, across = (Axis(axis.positions, 0, axis.positions) for axis in (like.down, like.across))
    return View(row, 0, row.size, down, across, like.half)
