"""Turns a PyTorch state dictionary into a model, by the tables in `torch_names.py`.

The family, the model and each size are put to a vote among the tensors. So one wrong tensor is reported as that,
and not as another model.
"""

import collections
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mlic_jax import torch_layouts
from mlic_jax.errors import MlicError
from mlic_jax.weights import configs, dtypes
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import Model, check_tensors, nested
from mlic_jax.weights.torch_names import BUFFERS, FAMILIES, MLIC, SPELLINGS, WRAPPERS, Family, renamed

Shape = tuple[int, ...]
_EARLIER = 12  # cells of a 5×5 window, before its centre


class _Slot(NamedTuple):
    """One of our parameters."""

    name: str
    shape: Shape
    torch_shape: Shape


def convert(state: Mapping[str, Any]) -> Model:
    """Returns the model that a state dictionary holds.

    The tensors need only a `shape`, and a way for NumPy to read them. Each is read once.
    """
    family, spelt = _recognised(state)
    shapes = {name: tuple(state[given].shape) for name, given in spelt.items()}
    layouts = [(config, layout(family, config)) for config in _configs(family, shapes)]
    config, slots = max(layouts, key=lambda each: sum(shapes.get(n) == s.torch_shape for n, s in each[1].items()))
    ones = {name for name in slots if re.fullmatch(family.ones, name)}
    if ones & shapes.keys():
        ones = set()
    missing = slots.keys() - shapes.keys() - ones
    check_tensors({spelt[name]: np.zeros(0) for name in shapes.keys() - slots.keys()}, dict.fromkeys(missing, ()))
    params = {slots[name].name: np.ones(slots[name].shape, np.float32) for name in ones}
    for name, given in spelt.items():
        tensor = dtypes.converted(given, state[given])
        check_tensors({given: tensor}, {given: slots[name].torch_shape})
        tensor = _in_our_order(family, name, tensor)
        params[slots[name].name] = ours = np.empty(slots[name].shape, np.float32)
        ours.reshape(tensor.shape)[...] = tensor
    return Model(config, nested(dict(sorted(params.items()))))


def _recognised(names: Iterable[str]) -> tuple[Family, dict[str, str]]:
    """Returns the family; and for each learned tensor, its name in the family's table and its name as given."""
    bare = {given: re.sub(WRAPPERS, "", given) for given in names}
    starts = collections.Counter(match[1] for name in bare.values() if (match := re.match(r"(|.*?\.)g_a\.", name)))
    prefixes = [start for start, count in starts.items() if count > 1] or [""]  # such as Lightning's "model."
    if len(prefixes) > 1:
        raise MlicError(f"the checkpoint holds models under {' and '.join(map(repr, prefixes))}; save one alone")
    prefix = prefixes[0]
    usual = {given: renamed(name[len(prefix) :], SPELLINGS) for given, name in bare.items() if name.startswith(prefix)}
    family = next((f for f in FAMILIES if sum(bool(re.match(f.mark, name)) for name in usual.values()) > 1), MLIC)
    spelt: dict[str, str] = {}
    for given, name in usual.items():
        name = renamed(name, family.spellings)
        if not re.search(BUFFERS, name) and spelt.setdefault(name, given) != given:
            raise MlicError(f"tensor {name!r} is there twice, under two spellings")
    return family, spelt


def _configs(family: Family, shapes: dict[str, Shape]) -> list[configs.Config]:
    def size(pattern: str, axis: int = 0) -> int:
        found = [shape[axis] for name, shape in shapes.items() if shape and re.fullmatch(pattern, name)]
        if not found:
            raise MlicError(
                f"not a checkpoint of MLIC++ or of a built-in baseline: no tensor's name fits {pattern}. "
                "To port another model, start from mlic_jax.read_torch"
            )
        return collections.Counter(found).most_common(1)[0][0]

    sizes = family.sizes(size, list(shapes))
    return [configs.from_table({"name": name} | sizes) for name in family.models] or [configs.from_table(sizes)]


def layout(family: Family, config: configs.Config) -> dict[str, _Slot]:
    """Returns each of our parameters, by its name in PyTorch."""
    slots = {}
    for ours, shape in architecture_of(config).tensor_shapes().items():
        name = family.torch_name(ours)
        slots[name] = _Slot(ours, shape, _torch_shape(family, config, name, shape))
    return slots


def _torch_shape(family: Family, config: Any, name: str, shape: Shape) -> Shape:
    if name.startswith("entropy_bottleneck."):
        return (*shape, 1, 3) if name.endswith("quantiles") else (*shape, 1)[:3]
    if name.endswith("_hyper") or re.fullmatch(family.ones, name):
        return 1, *shape, 1, 1
    if not name.endswith(".weight") or len(shape) == 1:
        return shape
    size, _, inputs, outputs = (1, 1, *shape)[-4:]
    if name == "context_prediction.weight":
        return outputs, inputs // _EARLIER, 5, 5
    if name.endswith(".fusion.weight"):
        return outputs, inputs // config.window**2, config.window, config.window
    if name.endswith((".qkv_proj.weight", ".proj.weight", ".fc1.weight", ".fc2.weight")):
        return outputs, inputs
    return (inputs, outputs, size, size) if re.fullmatch(family.transposed, name) else (outputs, inputs, size, size)


def _in_our_order(family: Family, name: str, tensor: np.ndarray) -> np.ndarray:
    if name.endswith("quantiles"):
        return torch_layouts.medians(tensor)
    if name == "context_prediction.weight":  # of a masked convolution, only the taps before its centre are kept
        return torch_layouts.kernel(tensor).reshape(25, -1)[:_EARLIER]
    if name.endswith(".weight"):
        return torch_layouts.kernel(tensor, transposed=bool(re.fullmatch(family.transposed, name)))
    return tensor
