"""Writes a model as a checkpoint that the authors' PyTorch code loads strictly."""

import dataclasses
import io
import math

import numpy as np

from mlic_jax.bitstream import tables
from mlic_jax.embedded import LAPPED_SIZES
from mlic_jax.engine import portable
from mlic_jax.errors import MlicError
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.model.densities import LOWEST_SCALE, cumulative_logits
from mlic_jax.model.layers import GDN_LEAST_BETA, GDN_PEDESTAL
from mlic_jax.weights.architectures import changed_settings
from mlic_jax.weights.tensors import Model, flatten, narrowed
from mlic_jax.weights.torch_import import layout
from mlic_jax.weights.torch_names import AUTHORS_HEAD_WIDTH, MLIC

# Their code takes these sizes, or does not see them.
_FREE = {"lambdas", "metric", "layout", "channels", "slices", "context_width", "inter_head_width"}
_FREE |= set(LAPPED_SIZES)
_TAIL = math.log(2 / 1e-9 - 1)  # the logit beyond which CompressAI leaves z out of its tables
_SCALES = np.geomspace(LOWEST_SCALE, 256, 64)  # that they keep a table for


def _check(config: ModelConfig) -> None:
    def refuse(reason: str) -> None:
        raise MlicError(f"the authors' code cannot hold this model: {reason}. Export it as .safetensors")

    if not isinstance(config, ModelConfig):
        refuse("it is not MLIC++")
    for key, value in changed_settings(config).items():
        if key not in _FREE:
            refuse(f"its {key} is {value!r}, and theirs is always {getattr(ModelConfig, key)!r}")
    if config.variable_rate:
        refuse("it has a variable rate, and theirs has one λ")
    theirs = dataclasses.replace(config, inter_head_width=AUTHORS_HEAD_WIDTH)
    for channels in range(config.context_width, config.latent_channels, config.context_width):
        if config.inter_heads(channels) != theirs.inter_heads(channels):
            refuse(
                f"their inter-slice heads are 32 channels wide, as with model.inter_head_width = {AUTHORS_HEAD_WIDTH}"
            )


def _quantiles(prior: Params) -> np.ndarray:
    """Returns [channels, 1, 3]: the lower tail, the stored median and the upper tail."""
    wide = {name: value.astype(np.float64) for name, value in prior.items()}
    tails = np.zeros((2, len(prior["medians"])))
    for step in range(40):
        tails -= (
            np.sign(cumulative_logits(wide, tails, portable.softplus, portable.tanh) - [[-_TAIL], [_TAIL]])
            * 2048
            * 0.5**step
        )
    return np.stack([tails[0], prior["medians"], tails[1]], axis=-1)[:, None].astype(np.float32)


def _to_torch(tensor: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if tensor.ndim != 4:
        return tensor.reshape(shape)
    if len(shape) == 2:
        return tensor[0, 0].T
    return tensor.reshape(*shape[2:], shape[1], shape[0]).transpose(3, 2, 0, 1)


def _coding_tables(prior: Params) -> dict[str, np.ndarray]:
    """Returns the coding tables in CompressAI's layout.

    The authors' test script never calls `update()` to make them.
    """
    reaches = np.ceil(6 * _SCALES).astype(int)
    edges = (portable.normal_cdf(np.arange(-r - 0.5, r + 1) / s) for r, s in zip(reaches, _SCALES, strict=True))
    normal = [tables.table_row(-reach, each) for reach, each in zip(reaches, edges, strict=True)]
    buffers: dict[str, list] = {}
    for module, rows in {"entropy_bottleneck": tables.prior_rows(prior), "gaussian_conditional": normal}.items():
        lengths = [len(cdf) for _, cdf in rows]
        buffers[f"{module}._offset"] = [lowest for lowest, _ in rows]
        buffers[f"{module}._cdf_length"] = lengths
        buffers[f"{module}._quantized_cdf"] = [np.pad(cdf, (0, max(lengths) - len(cdf))) for _, cdf in rows]
    return {name: np.array(values, np.int32) for name, values in buffers.items()}


def _buffers(config: ModelConfig, names: list[str]) -> dict[str, np.ndarray]:
    """Returns the constant buffers, as the authors' constructor makes them."""
    constants = {
        "entropy_bottleneck.target": [-_TAIL, 0, _TAIL],
        "entropy_bottleneck.likelihood_lower_bound.bound": [1e-9],
        "gaussian_conditional.scale_table": list(_SCALES),
        "gaussian_conditional.scale_bound": [LOWEST_SCALE],
        "gaussian_conditional.likelihood_lower_bound.bound": [1e-9],
        "gaussian_conditional.lower_bound_scale.bound": [LOWEST_SCALE],
    }
    for name in names:
        if name.endswith((".beta", ".gamma")):
            least = GDN_LEAST_BETA if name.endswith(".beta") else 0
            constants[f"{name}_reparam.pedestal"] = [GDN_PEDESTAL]
            constants[f"{name}_reparam.lower_bound.bound"] = [math.sqrt(least + GDN_PEDESTAL)]
    buffers = {name: np.array(values, np.float32) for name, values in constants.items()}
    size = config.window
    rows, columns = (np.subtract.outer(place, place) + size - 1 for place in np.divmod(np.arange(size**2), size))
    for i in range(len(config.slices)):
        buffers[f"local_context.{i}.relative_position_index"] = (rows * (2 * size - 1) + columns).astype(np.int64)
    return buffers


def state_dict(model: Model, dtype: str = "float32") -> dict[str, np.ndarray]:
    _check(model.config)
    learned = {"entropy_bottleneck.quantiles": _quantiles(model.params["prior"])}
    ours = flatten(model.params)
    for name, slot in layout(MLIC, model.config).items():
        if name not in learned:
            learned[name] = _to_torch(ours[slot.name], slot.torch_shape)
    return narrowed(learned, dtype) | _buffers(model.config, list(learned)) | _coding_tables(model.params["prior"])


def to_bytes(model: Model, dtype: str = "float32") -> bytes:
    tensors = state_dict(model, dtype)
    try:
        import torch
    except ImportError as error:
        raise MlicError("writing a PyTorch checkpoint needs PyTorch: pip install torch") from error
    # Their test script reads an epoch too.
    checkpoint = {"epoch": 0, "state_dict": {name: torch.tensor(value) for name, value in tensors.items()}}
    torch.save(checkpoint, buffer := io.BytesIO())
    return buffer.getvalue()
