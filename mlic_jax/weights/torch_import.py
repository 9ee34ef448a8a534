"""Turns the authors' PyTorch tensors into this model's parameters."""

import re
from collections.abc import Mapping

import numpy as np
from flax.traverse_util import unflatten_dict

from mlic_jax.errors import MlicError
from mlic_jax.model.config import ModelConfig
from mlic_jax.model.mlic import param_shapes
from mlic_jax.weights.store import Model, check_tensors, flatten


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
_BUFFER = re.compile(
    r"^gaussian_conditional\.|\.(pedestal|bound|relative_position_index|attn_mask)$"
    r"|^entropy_bottleneck\.(_offset|_quantized_cdf|_cdf_length|target)$"
)


def torch_name(name: str) -> str:
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)  # type: ignore[call-overload]
    return name


def _torch_shape(name: str, shape: tuple[int, ...], window: int) -> tuple[int, ...]:
    if name.startswith("entropy_bottleneck."):
        return (*shape, 1, 3) if name.endswith("quantiles") else (*shape, 1)[:3]
    if len(shape) != 4:
        return shape
    size, _, inputs, outputs = shape
    if name.endswith(".fusion.weight"):
        return outputs, inputs // window**2, window, window
    return (outputs, inputs) if _LINEAR.search(name) else (outputs, inputs, size, size)


def _from_torch(name: str, tensor: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if name.endswith("quantiles"):
        tensor = tensor[:, 0, 1]
    elif len(shape) == 4:
        tensor = tensor.T if tensor.ndim == 2 else tensor.transpose(2, 3, 1, 0)
    return np.ascontiguousarray(tensor.reshape(shape))


def _usual_spelling(name: str) -> str:
    name = re.sub(r"^(module\.|_orig_mod\.)+", "", name)
    return re.sub(
        r"^entropy_bottleneck\._?(matrices|biases|factors)\.",
        lambda match: "entropy_bottleneck._" + {"m": "matrix", "b": "bias", "f": "factor"}[match[1][0]],
        name,
    )


def convert(state: Mapping[str, np.ndarray]) -> Model:
    tensors: dict[str, np.ndarray] = {}
    for name, tensor in state.items():
        if (usual := _usual_spelling(name)) in tensors:
            raise MlicError(f"tensor {usual!r} is there twice, under two spellings")
        if not _BUFFER.search(usual):
            tensors[usual] = tensor
    del state  # so that each tensor is freed as it is converted
    # A vote, so that one missing or extra tensor is reported as that and not as the other layout.
    fourth_layers = sum(".lrp_transform.6.weight" in name for name in tensors)
    config = ModelConfig(layout=2023 if fourth_layers > 10 else 2024)
    shapes = {name: value.shape for name, value in flatten(param_shapes(config)).items()}
    names = {name: torch_name(name) for name in shapes}
    check_tensors(tensors, {names[name]: _torch_shape(names[name], shapes[name], config.window) for name in shapes})
    params = {name: _from_torch(theirs, tensors.pop(theirs), shapes[name]) for name, theirs in names.items()}
    return Model(config, unflatten_dict(params, sep="/"))
