"""Writes a model as a checkpoint that the authors' PyTorch code loads strictly."""

import dataclasses
import io
import math

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.model.config import TRANSFORM_SIZES, ModelConfig
from mlic_jax.model.layers import Params
from mlic_jax.model.priors import LOWEST_SCALE, prior_logits
from mlic_jax.weights.tensors import Model, flatten, narrowed
from mlic_jax.weights.torch_import import AUTHORS_HEAD_WIDTH
from mlic_jax.weights.torch_names import torch_name, torch_shape

# Their code takes these sizes, or does not see them.
_FREE = {"lambdas", "metric", "layout", "channels", "slices", "context_width", "inter_head_width"}
_FREE |= set(TRANSFORM_SIZES)
_TAIL = math.log(2 / 1e-9 - 1)  # the logit beyond which CompressAI leaves z out of its tables
_PEDESTAL = 2.0**-36


def _check(config: ModelConfig) -> None:
    def refuse(reason: str) -> None:
        raise MlicError(f"the authors' code cannot hold this model: {reason}. Export it as .safetensors")

    if not isinstance(config, ModelConfig):
        refuse("it is not MLIC++")
    for key, value in config.changes().items():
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
    """[channels, 1, 3]: the lower tail, the stored median and the upper tail."""
    wide = {name: value.astype(np.float64) for name, value in prior.items()}
    tails = np.zeros((2, len(prior["medians"])))
    for step in range(40):
        tails -= np.sign(prior_logits(wide, tails) - [[-_TAIL], [_TAIL]]) * 2048 * 0.5**step
    return np.stack([tails[0], prior["medians"], tails[1]], axis=-1)[:, None].astype(np.float32)


def _to_torch(tensor: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if tensor.ndim != 4:
        return tensor.reshape(shape)
    if len(shape) == 2:
        return tensor[0, 0].T
    return tensor.reshape(*shape[2:], shape[1], shape[0]).transpose(3, 2, 0, 1)


def _buffers(config: ModelConfig, names: list[str]) -> dict[str, np.ndarray]:
    """As their constructor makes them. The coding tables are empty until their `update()` fills them."""
    constants = {
        "entropy_bottleneck.target": [-_TAIL, 0, _TAIL],
        "entropy_bottleneck.likelihood_lower_bound.bound": [1e-9],
        "gaussian_conditional.scale_table": [],
        "gaussian_conditional.scale_bound": [LOWEST_SCALE],
        "gaussian_conditional.likelihood_lower_bound.bound": [1e-9],
        "gaussian_conditional.lower_bound_scale.bound": [LOWEST_SCALE],
    }
    for name in names:
        if name.endswith((".beta", ".gamma")):
            least = 1e-6 if name.endswith(".beta") else 0
            constants[f"{name}_reparam.pedestal"] = [_PEDESTAL]
            constants[f"{name}_reparam.lower_bound.bound"] = [math.sqrt(least + _PEDESTAL)]
    buffers = {name: np.array(values, np.float32) for name, values in constants.items()}
    for module in ("entropy_bottleneck", "gaussian_conditional"):
        buffers |= {
            f"{module}.{table}": np.zeros(0, np.int32) for table in ("_offset", "_quantized_cdf", "_cdf_length")
        }
    size = config.window
    rows, columns = (np.subtract.outer(place, place) + size - 1 for place in np.divmod(np.arange(size**2), size))
    for i in range(len(config.slices)):
        buffers[f"local_context.{i}.relative_position_index"] = (rows * (2 * size - 1) + columns).astype(np.int64)
    return buffers


def state_dict(model: Model, dtype: str = "float32") -> dict[str, np.ndarray]:
    _check(model.config)
    learned = {"entropy_bottleneck.quantiles": _quantiles(model.params["prior"])}
    for ours, tensor in flatten(model.params).items():
        if (name := torch_name(ours)) not in learned:
            learned[name] = _to_torch(tensor, torch_shape(name, tensor.shape, model.config.window))
    return narrowed(learned, dtype) | _buffers(model.config, list(learned))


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
