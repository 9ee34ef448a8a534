"""A model as one `.safetensors` file that carries its config, and the reading of any other form."""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from mlic_jax.errors import BucketError, MlicError, first_line
from mlic_jax.model.config import Params
from mlic_jax.storage.files import as_path, is_remote, write_bytes
from mlic_jax.weights import configs, zoo
from mlic_jax.weights.tensors import Model, checked_model, flatten, model_id, narrowed, nested


class Embedded(NamedTuple):
    path: Path
    id: str  # what files name it by


_FOLDER = Path(__file__).parents[1] / "embedded"
EMBEDDED_MODELS = {  # each stays for good
    "embedded-1": Embedded(_FOLDER / "tiny.safetensors", "da9c0f49cc7c"),
    "embedded-2": Embedded(_FOLDER / "second.safetensors", "e0da0cc1f51a"),
}
DEFAULT = "embedded-2"
FOLDER_MODEL = "model.safetensors"  # within a training folder
_KEPT = "kept"  # likewise: the weights that have written files, by model id
_TORCH_ENDINGS = (".pth", ".pth.tar", ".pt", ".pt.tar")
_FOREIGN_ENDINGS = (
    ".onnx", ".h5", ".hdf5", ".keras", ".tflite", ".pb", ".npz", ".npy", ".pkl", ".pickle", ".msgpack", ".ckpt",
    ".gguf", ".mlmodel", ".mlpackage", ".pt2", ".engine", ".json", ".toml", ".zip", ".tar", ".gz", ".mlic",
)  # fmt: skip
_KEY, _VERSION = "mlic_jax", 1


def save(path: str | Path, config: Any, params: Params) -> None:
    """Writes a whole model to one `.safetensors` file, which `load` and every `--model` take.

        mlic_jax.save("mine.safetensors", config, params)

    `config` and `params` are what `MLIC` takes, or an instance of a registered model and its weights. Weights that do
    not fit, or are not finite, are refused by name. A file already at `path` is replaced, and never left half written.
    """
    if format_of(str(path)) != "safetensors":
        raise MlicError(f"{path}: save writes safetensors; `mlic export` turns that into PyTorch's format")
    write_bytes(as_path(path), to_bytes(checked_model(config, params)))


def format_of(name: str) -> str:
    """By a file's ending: "torch" or "safetensors". Any ending that names no other format is safetensors."""
    if name.lower().endswith(_TORCH_ENDINGS):
        return "torch"
    if name.lower().endswith(_FOREIGN_ENDINGS):
        raise MlicError(f"{name}: that format is not written. End the name in .safetensors, .pth or .pth.tar")
    return "safetensors"


def to_bytes(model: Model, dtype: str = "float32") -> bytes:
    tensors = narrowed(flatten(model.params), dtype)
    header = {"version": _VERSION, "config": model.config.to_table()}
    return safetensors.numpy.save(tensors, {_KEY: json.dumps(header)})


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
    config = configs.from_table(header.get("config"))
    return checked_model(config, nested(tensors)) if check else Model(config, nested(tensors))


def _from_torch(file: IO[bytes]) -> Model:
    from mlic_jax.weights import baseline_import, torch_import, torch_reader  # which import JAX

    state = torch_reader.read_state_dict(file)
    if family := baseline_import.family_of(state):
        return baseline_import.convert(family, state)
    return torch_import.convert({name: state.pop(name) for name in list(state)})  # which frees them as it goes


def read_embedded(name: str) -> Model:
    return _from_safetensors(EMBEDDED_MODELS[name].path.read_bytes(), check=False)  # the tests check them


def read_model(source: str | Path | None = None) -> Model:
    """From a `.safetensors` file, a folder, a PyTorch checkpoint, the zoo or an embedded model's name."""
    if source is None:
        return read_embedded(DEFAULT)
    if isinstance(source, str) and source in EMBEDDED_MODELS and not Path(source).exists():
        return read_embedded(source)
    if entry := zoo.find(source):
        config, params = read_model(zoo.fetch(entry))
        return Model(dataclasses.replace(config, lambdas=(entry.lmbda,), metric=entry.metric), params)
    path = as_path(source)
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
            return _from_torch(file)
    except MlicError as error:
        raise MlicError(f"{source}: {error}") from error


def _training_folder(source: str | Path | None) -> Any:
    """The folder in which training may replace the weights that `source` names, if there is one."""
    if source is None or str(source).startswith(("compressai:", "hf://")):
        return None
    path = as_path(source) if is_remote(source) else as_path(source).resolve()
    if path.is_dir():
        return path
    return path.parent if path.name == FOLDER_MODEL and (path.parent / "checkpoints").exists() else None


def keep(source: str | Path | None, model: Model) -> None:
    """Before `model` writes a file: if it came from a training folder, keeps a copy there for `find`."""
    if (folder := _training_folder(source)) is None:
        return
    path = folder / _KEPT / f"{model_id(model).hex()}.safetensors"
    try:
        if not path.exists():
            write_bytes(path, to_bytes(model))
    except (MlicError, OSError, BucketError) as error:
        raise MlicError(
            f"{source}: training may replace these weights, and no copy can be kept to decode with "
            f"({first_line(error)}). Save them with `mlic export`, and pass that file as the model"
        ) from error


def find(source: str | Path | None, wanted: str | bytes) -> Model | None:
    """The weights with this model id in the training folder that `source` names: kept, current or a milestone."""
    if (folder := _training_folder(source)) is None:
        return None
    name = wanted if isinstance(wanted, str) else wanted.hex()
    paths = [folder / _KEPT / f"{name}.safetensors", folder / FOLDER_MODEL]
    if (folder / "milestones").exists():
        paths += sorted((folder / "milestones").iterdir())
    for path in paths:
        with contextlib.suppress(MlicError):  # it is not there, or is damaged
            model = read_model(path)
            if name in (model_id(model, unread).hex() for unread in (False, True)):
                return model
    return None
