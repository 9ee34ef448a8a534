"""The names and shapes of the authors' PyTorch tensors."""

import re
from collections.abc import Iterable
from typing import Any


def _even(match: re.Match[str]) -> str:
    """In `nn.Sequential`, every other index is an activation."""
    return f"{match[1]}/{2 * int(match[2])}/"


# From our names to theirs, applied in order.
_RENAMES = [
    (r"^prior/medians", "entropy_bottleneck/quantiles"),
    (r"^prior/", "entropy_bottleneck/_"),
    (r"^g_a/block", "g_a/analysis_transform/"),
    (r"^g_s/block", "g_s/synthesis_transform/"),
    (r"(subpel_conv|upsample|synthesis_transform/7|h_s/conv[13])/", r"\1/0/"),
    (r"^mem/slices_(\d+)/(\w+)/", r"\2/\1/"),
    (r"^(local/\d+/mlp)/conv(\d)", lambda match: f"{match[1]}/fc{int(match[2]) + 1}"),
    (r"(queries|keys|values)/conv0", r"\1/0"),
    (r"(queries|keys|values)/depthwise", r"\1/1"),
    (r"mlp/depthwise", "mlp/conv1"),
    (r"^(h_[as]|(?:channel|parameters_\w+|lrp_\w+)/\d+|.*/mlp)/conv(\d)/", _even),
    (r"^h_a/", "h_a/reduction/"),
    (r"^h_s/", "h_s/increase/"),
    (r"^channel/(\d+)", r"channel_context/\1/fushion"),
    (r"^(parameters_\w+/\d+)", r"entropy_\1/fusion"),
    (r"^(lrp_\w+/\d+)", r"\1/lrp_transform"),
    (r"^local/", "local_context/"),
    (r"^(inter|intra)/", r"global_\1_context/"),
    (r"position_table", "relative_position_table"),
    (r"/(kernel|taps|scale)$", "/weight"),
    (r"/", "."),
]
_LINEAR = re.compile(r"\.(qkv_proj|proj|fc\d)\.weight$")


def renamed(name: str, renames: Iterable[tuple[str, Any]]) -> str:
    for pattern, replacement in renames:
        name = re.sub(pattern, replacement, name)
    return name


def torch_name(name: str) -> str:
    return renamed(name, _RENAMES)


def torch_shape(name: str, shape: tuple[int, ...], window: int) -> tuple[int, ...]:
    if name.startswith("entropy_bottleneck."):
        return (*shape, 1, 3) if name.endswith("quantiles") else (*shape, 1)[:3]
    if len(shape) != 4:
        return shape
    size, _, inputs, outputs = shape
    if name.endswith(".fusion.weight"):
        return outputs, inputs // window**2, window, window
    return (outputs, inputs) if _LINEAR.search(name) else (outputs, inputs, size, size)
