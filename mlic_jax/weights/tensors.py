"""A model as a config and a tree of checked, read-only tensors."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.engine import plan_cache
from mlic_jax.errors import MlicError
from mlic_jax.forward.variables import as_weights
from mlic_jax.model.config import ENTROPY_PARTS, FAMILIES, ModelConfig, Params
from mlic_jax.weights import dtypes
from mlic_jax.weights.configs import as_config


class Model(NamedTuple):
    config: Any  # a `configs.Config`
    params: Params


def flatten(params: Params, prefix: str = "") -> dict[str, Any]:
    """By sorted name, such as "h_a/conv0/kernel"."""
    flat: dict[str, Any] = {}
    for key, value in params.items():
        flat |= flatten(value, f"{prefix}{key}/") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return dict(sorted(flat.items()))


def nested(tensors: Mapping[str, np.ndarray]) -> Params:
    """The inverse of `flatten`. It takes the arrays over, and makes them read-only."""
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


def model_id(model: Model, unread: bool = False) -> bytes:
    """Six bytes that change with anything that decoding depends on.

    With `unread`, also with the settings that its networks never read. Files may name a model in either way.
    """
    settings = model.config.identity(unread)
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
    """From weights as a user holds them. Later changes to those do not reach the result."""
    config, params = as_config(config), _unwrapped(params)
    if not config.derived and params.keys() == set(ENTROPY_PARTS):
        raise MlicError(
            "these are an EntropyModel's weights, with no g_a or g_s. LatentCodec takes them, "
            "and flax.serialization stores them"
        )
    if config.derived and config.trained_on:  # its shapes follow from its examples, so Flax checks them when it runs
        tensors = _copied(params, {name: np.asarray(value) for name, value in flatten(params).items()})
        check_tensors(tensors, shapes_of(tensors))
        return Model(config, nested(tensors))
    tensors = _copied(params, flatten(config.param_shapes()) if config.derived else {})
    tensors |= config.new_gains(tensors) if config.derived else {}
    if not (config.lapped and model_id(Model(config, tensors)).hex() in (each.id for each in EMBEDDED_MODELS.values())):
        check_tensors(tensors, expected_shapes(config))
    return Model(config, nested(tensors))


def expected_shapes(config: Any) -> Mapping[str, tuple[int, ...]]:
    """By flat name. They come from the model's plans if it has those, so that it is traced only once."""
    if config.derived or config.transforms not in FAMILIES.built_in:
        return shapes_of(config.param_shapes())
    return plan_cache.shapes(config)


def checked_entropy_model(config: Any, params: Params) -> Model:
    """Likewise, but of `EntropyModel`'s parts alone."""
    if hasattr(config, "to_table"):
        config = as_config(config)
    if not isinstance(config, ModelConfig):
        raise MlicError(f"the config must be a ModelConfig, not {type(config).__name__}")
    parts = {name: part for name, part in _unwrapped(params).items() if name in ENTROPY_PARTS}
    shapes = plan_cache.shapes(config)
    tensors = _copied(parts, {})
    check_tensors(tensors, {name: shape for name, shape in shapes.items() if name.split("/")[0] in ENTROPY_PARTS})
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
        settled = type(value) is np.ndarray and not value.flags.writeable and not isinstance(value.base, np.ndarray)
        is_whole = name in like and like[name].dtype.kind in "biu" and getattr(value, "dtype", None) != np.float32
        tensor = dtypes.converted(name, value, like[name].dtype if is_whole else np.float32)
        tensors[name] = tensor if settled else tensor.copy()
    return tensors
