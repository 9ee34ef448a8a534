"""A model as a config and a tree of checked, read-only tensors."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.engine import plan_cache
from mlic_jax.errors import MlicError
from mlic_jax.forward.variables import as_weights, flatten
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.weights import dtypes
from mlic_jax.weights.architectures import Architecture, architecture_of
from mlic_jax.weights.configs import as_config, is_model_config

_ENTROPY_PARTS = ("h_a", "h_s", "mem", "prior")  # of a model's params


class Model(NamedTuple):
    config: Any  # a `configs.Config`
    params: Params

    @property
    def architecture(self) -> Architecture:
        return architecture_of(self.config)


def nested(tensors: Mapping[str, np.ndarray]) -> Params:
    """Undoes `flatten`. It takes the arrays over, and makes them read-only."""
    params: dict[str, Any] = {}
    for name, tensor in tensors.items():
        tensor.flags.writeable = False
        *parents, last = name.split("/")
        place: Any = params
        for key in parents:
            place = place.setdefault(key, {}) if type(place) is dict else None
        if type(place) is not dict or last in place:
            raise MlicError("one tensor's name is the start of another's")
        place[last] = tensor
    return params


def narrowed(tensors: Mapping[str, np.ndarray], dtype: str) -> dict[str, np.ndarray]:
    """Returns the tensors with their floats as `dtype`, for a file. Refuses a value that is too large for that."""
    floats = {name: value for name, value in tensors.items() if value.dtype.kind == "f"}
    for name, value in floats.items():
        if dtype != "float32" and np.abs(value).max(initial=0) > np.finfo(dtype).max:
            raise MlicError(f"tensor {name!r} holds values too large for {dtype}")
    return {name: np.asarray(value, dtype if name in floats else None, "C") for name, value in tensors.items()}


def same(a: Params, b: Params) -> bool:
    a, b = flatten(a), flatten(b)
    return a.keys() == b.keys() and all(np.array_equal(a[name], b[name]) for name in a)


def model_id(model: Model, with_unused: bool = False) -> bytes:
    """Returns six bytes that change with anything that decoding depends on.

    With `with_unused`, also with the settings that its networks never read. Files may name a model in either way.
    """
    settings = model.architecture.id_settings(with_unused)
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, value in flatten(model.params).items():
        digest.update(name.encode())
        digest.update((rounded := np.ascontiguousarray(value, "<f4")).data)
        if value.dtype.kind in "iu" and (rounded != value).any():
            digest.update(np.ascontiguousarray(value, "<i8").data)
    return digest.digest()[:6]


def shapes_of(params: Params) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in flatten(params).items()}


def check_tensors(tensors: Mapping[str, np.ndarray], shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuses, by name, a tensor that is missing, extra, misshapen or not finite."""
    for problem, names in (("missing", shapes.keys() - tensors), ("unexpected", tensors.keys() - shapes)):
        if names:
            more = f" (and {len(names) - 1} more)" if len(names) > 1 else ""
            raise MlicError(f"{problem} tensor {min(names)!r}{more}")
    for name, shape in shapes.items():
        if tensors[name].shape != shape:
            raise MlicError(f"tensor {name!r} has shape {tensors[name].shape}, not {shape}")
        if not np.isfinite(tensors[name]).all():
            raise MlicError(f"tensor {name!r} holds NaN or infinite values")


def checked_model(config: Any, params: Params) -> Model:
    """Checks and copies weights as a user holds them. Later changes to those do not reach the result."""
    config, params = as_config(config), _unwrapped(params)
    checked_tensors = _of_mlic if isinstance(config, ModelConfig) else _of_registered
    return Model(config, nested(checked_tensors(config, params)))


def _of_mlic(config: Any, params: Params) -> dict[str, np.ndarray]:
    if params.keys() == set(_ENTROPY_PARTS):
        raise MlicError(
            "these are an EntropyModel's weights, with no g_a or g_s. LatentCodec takes them, "
            "and flax.serialization stores them"
        )
    tensors = _copied(params, {})
    embedded_ids = [each.id for each in EMBEDDED_MODELS.values()]
    if not (config.lapped and model_id(Model(config, tensors)).hex() in embedded_ids):  # those need no trace
        check_tensors(tensors, architecture_of(config).tensor_shapes())
    return tensors


def _of_registered(config: Any, params: Params) -> dict[str, np.ndarray]:
    if config.trained_on:  # its shapes follow from its examples, so Flax checks them when it runs
        tensors = _copied(params, {name: np.asarray(value) for name, value in flatten(params).items()})
        check_tensors(tensors, shapes_of(tensors))
        return tensors
    wanted = flatten(config.param_shapes())
    tensors = _copied(params, wanted)
    # Two λ give a fixed-rate MLIC++ gains that its weights lack. They start at 1.
    if config.adapter.holds_lambdas and config.variable_rate and not dict(config.fields)["config"].variable_rate:
        gains = {name: np.ones(wanted[name].shape, np.float32) for name in wanted if name.endswith("/gains/exponent")}
        tensors |= gains if gains.keys().isdisjoint(tensors) else {}
    check_tensors(tensors, shapes_of(wanted))
    return tensors


def checked_entropy_model(config: Any, params: Params) -> Model:
    """Checks and copies the weights of an `EntropyModel`, or those parts of a whole model's."""
    if is_model_config(config):
        config = as_config(config)
    if not isinstance(config, ModelConfig):
        raise MlicError(f"the config must be a ModelConfig, not {type(config).__name__}")
    parts = {name: part for name, part in _unwrapped(params).items() if name in _ENTROPY_PARTS}
    shapes = plan_cache.shapes(config)
    tensors = _copied(parts, {})
    check_tensors(tensors, {name: shape for name, shape in shapes.items() if name.split("/")[0] in _ENTROPY_PARTS})
    return Model(config, nested(tensors))


def _unwrapped(params: Any) -> Params:
    if not isinstance(params, Mapping):
        raise MlicError(f"params must be a nested dictionary of arrays, not {type(params).__name__}")
    if type(params).__module__.startswith("flax.nnx"):
        from mlic_jax.forward.nnx_models import variables_of

        return as_weights(variables_of(params))
    return as_weights({**params, "params": _unwrapped(params["params"])}) if "params" in params else params


def _copied(params: Params, like: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Returns the tensors by name, in float32. Whole numbers take the dtype of those that they are `like`.

    Releases before 0.5.0 stored those as float32 too, so float32 stays as it is in any place.
    """
    tensors = {}
    for name, value in flatten(params).items():
        is_whole = name in like and like[name].dtype.kind in "biu" and getattr(value, "dtype", None) != np.float32
        tensor = dtypes.converted(name, value, like[name].dtype if is_whole else np.float32)
        tensors[name] = tensor if dtypes.is_immutable(value) else tensor.copy()
    return tensors
