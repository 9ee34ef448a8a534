"""A model as one `.safetensors` file that carries its config, and the reading of any other form."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from mlic_jax import schema
from mlic_jax.errors import MlicError
from mlic_jax.files import bucket_path
from mlic_jax.model.config import ModelConfig
from mlic_jax.model.layers import Params
from mlic_jax.model.mlic import param_shapes

EMBEDDED = Path(__file__).with_name("tiny.safetensors")
FOLDER_MODEL = "model.safetensors"  # within a training folder
_KEY, _VERSION = "mlic_jax", 1


class Model(NamedTuple):
    config: ModelConfig
    params: Params


def flatten(params: Params) -> dict[str, Any]:
    return dict(sorted(flatten_dict(dict(params), sep="/").items()))


def model_id(model: Model) -> bytes:
    """Six bytes that change with anything that decoding depends on."""
    settings = model.config.changes()
    for key in ("metric",) if model.config.variable_rate else ("metric", "lambdas"):
        settings.pop(key, None)
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, value in flatten(model.params).items():
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(value, "<f4").data)
    return digest.digest()[:6]


def to_bytes(model: Model, dtype: str = "float32") -> bytes:
    tensors = {name: np.ascontiguousarray(value, dtype) for name, value in flatten(model.params).items()}
    header = {"version": _VERSION, "config": dataclasses.asdict(model.config)}
    return safetensors.numpy.save(tensors, {_KEY: json.dumps(header)})


def check_tensors(tensors: Mapping[str, np.ndarray], shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuses, by name, a tensor that is missing, extra, misshapen or not finite."""
    for problem, names in (("missing", shapes.keys() - tensors), ("unexpected", tensors.keys() - shapes)):
        if names:
            more = f" (and {len(names) - 1} more)" * (len(names) > 1)
            raise MlicError(f"{problem} tensor {min(names)!r}{more}")
    for name, shape in shapes.items():
        if tensors[name].shape != shape:
            raise MlicError(f"tensor {name!r} has shape {tensors[name].shape}, not {shape}")
        if not np.isfinite(tensors[name]).all():
            raise MlicError(f"tensor {name!r} holds NaN or infinite values")


def _from_safetensors(data: bytes, check: bool) -> Model:
    try:
        tensors = {name: value.astype(np.float32, copy=False) for name, value in safetensors.numpy.load(data).items()}
        metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
        header = json.loads(metadata.get(_KEY, "null"))
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        raise MlicError(f"the safetensors file is damaged ({error})") from error
    if not isinstance(header, dict):
        raise MlicError("this safetensors file has no MLIC config; make one with `mlic import-torch` or `mlic train`")
    if header.get("version") != _VERSION:
        raise MlicError(f"these weights are in version {header.get('version')!r} of the format; upgrade mlic-jax")
    config = schema.build(ModelConfig, header.get("config"), "model.")
    if check:
        check_tensors(tensors, {name: value.shape for name, value in flatten(param_shapes(config)).items()})
    return Model(config, unflatten_dict(tensors, sep="/"))


def read_model(source: str | Path | None = None) -> Model:
    """From a `.safetensors` file, a training folder or the authors' checkpoint; by default, the embedded model."""
    if source is None:
        return _from_safetensors(EMBEDDED.read_bytes(), check=False)  # the tests check it; tracing takes seconds
    path = bucket_path(str(source)) if "://" in str(source) else Path(source).expanduser()
    try:
        if path.is_dir():
            path /= FOLDER_MODEL
            if not path.exists():
                raise MlicError(f"this folder has no {FOLDER_MODEL}; training writes one with each checkpoint")
        if not path.exists():
            raise MlicError("no such model")
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
            file.seek(0)
            if is_safetensors:
                return _from_safetensors(file.read(), check=True)
            from mlic_jax.weights import torch_import, torch_reader

            return torch_import.convert(torch_reader.read_state_dict(file))
    except MlicError as error:
        raise MlicError(f"{source}: {error}") from error
