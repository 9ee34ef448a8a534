"""Turns CompressAI's and HPCM's PyTorch tensors into a baseline's parameters."""

import collections
import re
from collections.abc import Collection, Mapping

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.forward.registry import RegisteredConfig
from mlic_jax.weights.baseline_names import BUFFERS, FAMILIES, LAST, SPELLINGS, Family
from mlic_jax.weights.tensors import Model, check_tensors, nested, shapes_of
from mlic_jax.weights.torch_names import renamed

Shape = tuple[int, ...]
_EARLIER = 12  # cells of a 5×5 window, before its centre


def family_of(names: Collection[str]) -> Family | None:
    """None for MLIC++. No one missing or extra tensor changes the answer."""
    usual = [renamed(name, SPELLINGS) for name in names]
    return next((each for each in FAMILIES if sum(bool(re.match(each.mark, name)) for name in usual) > 1), None)


def _their_shape(family: Family, name: str, shape: Shape) -> Shape:
    if name.startswith("entropy_bottleneck."):
        return (*shape, 1, 3) if name.endswith("quantiles") else (*shape, 1)[:3]
    if name.endswith("_hyper") or name.startswith("adaptive_params_list."):
        return 1, *shape, 1, 1
    if name == "context_prediction.weight":
        return shape[1], shape[0] // _EARLIER, 5, 5
    if not name.endswith(".weight"):
        return shape
    size, _, inputs, outputs = (1, 1, *shape)[-4:]
    return (inputs, outputs, size, size) if re.fullmatch(family.transposed, name) else (outputs, inputs, size, size)


def _from_torch(family: Family, name: str, tensor: np.ndarray, shape: Shape) -> np.ndarray:
    if name.endswith("quantiles"):
        tensor = tensor[:, 0, 1]
    elif name == "context_prediction.weight":
        tensor = tensor.transpose(2, 3, 1, 0).reshape(25, -1)[:_EARLIER]
    elif re.fullmatch(family.transposed, name):
        tensor = tensor.transpose(2, 3, 0, 1)[::-1, ::-1]
    elif name.endswith(".weight"):
        tensor = tensor.transpose(2, 3, 1, 0)
    return np.ascontiguousarray(tensor.reshape(shape))


def _layout(family: Family, config: RegisteredConfig) -> dict[str, tuple[Shape, str, Shape]]:
    """For each of their names: its shape, then our name and shape."""
    ours = shapes_of(config.param_shapes())
    names = {renamed(name, family.renames + LAST): name for name in ours}
    return {theirs: (_their_shape(family, theirs, ours[name]), name, ours[name]) for theirs, name in names.items()}


def _config_of(family: Family, tensors: Mapping[str, np.ndarray]) -> RegisteredConfig:
    """Sizes and models are put to a vote, so that one wrong tensor is reported as that, and not as another model."""

    def size(pattern: str) -> int:
        found = [len(x) for name, x in tensors.items() if re.fullmatch(pattern, name) and x.ndim]
        if not found:
            raise MlicError(f"it looks like {' or '.join(family.models)}, but no tensor's name fits {pattern}")
        return collections.Counter(found).most_common(1)[0][0]

    def fitting(config: RegisteredConfig) -> int:
        return sum(np.shape(tensors.get(name, ())) == shape for name, (shape, *_) in _layout(family, config).items())

    sizes = family.sizes(size, list(tensors))
    return max((RegisteredConfig.from_table({"name": name} | sizes) for name in family.models), key=fitting)


def convert(family: Family, state: dict[str, np.ndarray]) -> Model:
    """Empties `state`, so that each tensor is freed as it is converted."""
    tensors: dict[str, np.ndarray] = {}
    for name in list(state):
        if (usual := renamed(name, SPELLINGS)) in tensors:
            raise MlicError(f"tensor {usual!r} is there twice, under two spellings")
        if not re.search(BUFFERS, usual):
            tensors[usual] = state.pop(name)
    layout = _layout(family, config := _config_of(family, tensors))
    check_tensors(tensors, {name: shape for name, (shape, *_) in layout.items()})
    params = {ours: _from_torch(family, name, tensors.pop(name), shape) for name, (_, ours, shape) in layout.items()}
    return Model(config, nested(params))
