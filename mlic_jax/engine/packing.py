"""Each node's kernel, and its weights in the form that the kernel takes. kernels/products.h explains the panels."""

from typing import Any

import numpy as np

from mlic_jax.engine import fixed_point, kernels
from mlic_jax.engine.boxes import ceil_div, round_up
from mlic_jax.engine.fixed_point import ONE
from mlic_jax.engine.kernels.views import View


def float_kernel(node: Any) -> tuple[Any, ...]:
    """Returns the name of a node's kernel, and the arguments that follow its tensors."""
    if node.op == "conv":
        is_winograd = node.window == 3 and node.stride == 1 and node.inputs[0].channels >= 16
        return "float_winograd" if is_winograd else "float_conv", *_floats(*_ordered(**node.options), is_winograd)
    if node.op == "filter_edges" and node.options["axis"] == 1:  # these windows lie together, so one product is quicker
        matrix = np.kron(node.options["matrix"].T, np.eye(node.channels))
        return "float_conv", *_floats(matrix, np.zeros(len(matrix)))
    if node.op == "filter_edges":
        return "float_edges", np.ascontiguousarray(node.options["matrix"], np.float32)
    return (node.op,)


def exact_kernel(node: Any) -> tuple[Any, ...]:
    """Returns the same as `float_kernel` does, for the exact arithmetic."""
    name, options = f"exact_{node.op}", node.options
    if node.op == "conv":
        return "exact_winograd" if node.window == 3 else name, *_integers(*_ordered(**options))
    if node.op in ("depthwise", "layer_norm"):
        taps = map(np.ascontiguousarray, fixed_point.channel_weights(options["taps"]))
        epsilon = [fixed_point.epsilon(node.channels)] if node.op == "layer_norm" else []
        return name, *taps, fixed_point.to_fixed(options["bias"]), *epsilon
    if node.op == "local_attention":
        table = np.ascontiguousarray(fixed_point.for_op(node.op, 1, options["table"]))
        scale = (node.inputs[0].channels // 3 // table.shape[1]) ** -0.5
        return name, table.shape[1], round(scale * ONE), fixed_point.PENALTY, table
    if node.op == "attention":
        return name, round(options["scale"] * ONE)
    return (name if node.op == "summary" else node.op,)


def _ordered(kernel: np.ndarray, bias: np.ndarray, order: Any = None) -> tuple[np.ndarray, np.ndarray]:
    return (kernel, bias) if order is None else (kernel.take(order, axis=3), bias[order])


def _in_panels(bias: np.ndarray) -> np.ndarray:
    padded = np.zeros(round_up(len(bias), 2 * kernels.library().lanes), bias.dtype)
    padded[: len(bias)] = bias
    return padded


def _floats(kernel: np.ndarray, bias: np.ndarray, is_winograd: bool = False) -> tuple[Any, ...]:
    depth, bias = kernel.size // len(bias), _in_panels(bias.astype(np.float32))
    packed = kernels.empty((len(bias) * depth * (4 if is_winograd else 1),), np.float32)
    sizes = depth // 9 if is_winograd else depth, kernel.shape[-1]
    kernels.call("float_pack", is_winograd, *sizes, np.ascontiguousarray(kernel, np.float32), packed)
    return packed, bias


def _integers(kernel: np.ndarray, bias: np.ndarray) -> tuple[Any, ...]:
    side, _, inputs, outputs = kernel.shape
    bias = _in_panels(fixed_point.to_fixed(bias))
    shifts = kernels.empty((len(bias) * (16 if side == 3 else side * side),), np.int32)
    packed = kernels.empty((len(shifts) * ceil_div(inputs, 2),), np.int32)
    kernels.call("exact_pack", side, inputs, outputs, np.ascontiguousarray(kernel, np.float32), packed, shifts)
    return packed, shifts, int(shifts.min()), bias


def matmul(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Returns x @ matrix in float32. BLAS would round differently with each number of threads."""
    x, out = np.ascontiguousarray(x, np.float32), np.empty((*x.shape[:-1], matrix.shape[1]), np.float32)
    views = (View.dense(each, 1, x.size // len(matrix), each.shape[-1]) for each in (x, out))
    kernels.call("float_conv", 1, *views, *_floats(matrix, np.zeros(matrix.shape[1])))
    return out
