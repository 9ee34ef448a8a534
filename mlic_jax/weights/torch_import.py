"""Turns the authors' PyTorch tensors into this model's parameters."""

import collections
import re
from collections.abc import Callable, Mapping

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.model.config import ModelConfig
from mlic_jax.model.mlic import param_shapes
from mlic_jax.weights.tensors import Model, check_tensors, flatten, nested
from mlic_jax.weights.torch_names import renamed, torch_name, torch_shape

AUTHORS_HEAD_WIDTH = 32  # in the inter-slice context, whatever the slices' width
# From CompressAI's names, and other spellings, to the authors'.
_SPELLINGS = [
    (r"^(module\.|_orig_mod\.)+", ""),
    (r"^latent_codec\.(h_[as])\.", r"\1."),
    (r"^latent_codec\.(latent_codec\.)?z\.", ""),
    (r"^latent_codec\.(latent_codec\.)?y\.channel_context\.y(\d+)\.channel_part", r"channel_context.\2"),
    (r"^latent_codec\.(latent_codec\.)?y\.channel_context\.y(\d+)\.global_inter_part", r"global_inter_context.\2"),
    (r"^latent_codec\.(latent_codec\.)?y\.latent_codec\.y(\d+)\.(\w+)", r"\3.\2"),
    (r"^spatial_context_nonanchor", "local_context"),
    (r"^intra_channel_context_nonanchor", "global_intra_context"),
    (r"^entropy_bottleneck\._?matrices\.", "entropy_bottleneck._matrix"),
    (r"^entropy_bottleneck\._?biases\.", "entropy_bottleneck._bias"),
    (r"^entropy_bottleneck\._?factors\.", "entropy_bottleneck._factor"),
]
_BUFFER = re.compile(
    r"(^|\.)gaussian_conditional\.|\.(pedestal|bound|relative_position_index|attn_mask)$"
    r"|^entropy_bottleneck\.(_offset|_quantized_cdf|_cdf_length|target)$"
)


def _from_torch(name: str, tensor: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if name.endswith("quantiles"):
        tensor = tensor[:, 0, 1]
    elif len(shape) == 4:
        tensor = tensor.T if tensor.ndim == 2 else tensor.transpose(2, 3, 1, 0)
    return np.ascontiguousarray(tensor.reshape(shape))


def _config_of(tensors: Mapping[str, np.ndarray]) -> ModelConfig:
    """Each size is put to a vote, so that one wrong tensor is reported as that, and not as another model."""

    def usual(pattern: str, size: Callable[[tuple[int, ...]], int], example: str) -> int:
        found = [size(x.shape) for name, x in tensors.items() if re.fullmatch(pattern, name) and x.ndim]
        if not found:
            raise MlicError(f"missing tensor {example!r}; is this a checkpoint of MLIC++, or of a baseline?")
        return collections.Counter(found).most_common(1)[0][0]

    channels = usual(r"h_a\.reduction\.\d\.\w+", lambda shape: shape[0], "h_a.reduction.0.weight")
    width = usual(
        r"local_context\.\d+\.(proj|fusion|norm2)\.\w+", lambda shape: shape[0] // 2, "local_context.0.proj.weight"
    )
    window = usual(r"local_context\.\d+\.fusion\.weight", lambda shape: shape[-1], "local_context.0.fusion.weight")
    latents = usual(
        r"g_a\.analysis_transform\.6\.\w+|h_s\.increase\.0\.\w+", lambda shape: shape[0], "h_s.increase.0.weight"
    )
    count = latents // max(width, 1)
    fourth_layers = sum(".lrp_transform.6.weight" in name for name in tensors)
    return ModelConfig(
        layout=2023 if fourth_layers > count else 2024,
        channels=channels,
        slices=(width,) * count,
        context_width=width,
        window=window,
        inter_head_width=0 if width == AUTHORS_HEAD_WIDTH else AUTHORS_HEAD_WIDTH,
    )


def convert(state: Mapping[str, np.ndarray]) -> Model:
    tensors: dict[str, np.ndarray] = {}
    for name, tensor in state.items():
        if (usual := renamed(name, _SPELLINGS)) in tensors:
            raise MlicError(f"tensor {usual!r} is there twice, under two spellings")
        if not _BUFFER.search(usual):
            tensors[usual] = tensor
    del state  # so that each tensor is freed as it is converted
    config = _config_of(tensors)
    shapes = {name: value.shape for name, value in flatten(param_shapes(config)).items()}
    names = {name: torch_name(name) for name in shapes}
    check_tensors(tensors, {names[name]: torch_shape(names[name], shapes[name], config.window) for name in shapes})
    params = {name: _from_torch(theirs, tensors.pop(theirs), shapes[name]) for name, theirs in names.items()}
    return Model(config, nested(params))
