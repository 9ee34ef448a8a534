"""A model as one `.safetensors` file that carries its config, and the reading of any other form."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.errors import BadFileError, BucketError, MlicError, first_line
from mlic_jax.model.config import Params
from mlic_jax.runtime import float_mode
from mlic_jax.storage import hub
from mlic_jax.storage.files import as_path, is_remote, mode_for, write_atomically, write_bytes
from mlic_jax.weights import configs, safetensors_reader, torch_import, zoo
from mlic_jax.weights.tensors import Model, checked_model, flatten, model_id, narrowed, nested

DEFAULT = "embedded-2"
FOLDER_MODEL = "model.safetensors"  # within a training folder
_KEPT = "kept"  # likewise: the weights that have written files, by model id
_TORCH_ENDINGS = (".pth", ".pth.tar", ".pt", ".pt.tar")
_FOREIGN_ENDINGS = (
    ".onnx", ".h5", ".hdf5", ".keras", ".tflite", ".pb", ".npz", ".npy", ".pkl", ".pickle", ".msgpack", ".ckpt",
    ".gguf", ".mlmodel", ".mlpackage", ".pt2", ".engine", ".json", ".toml", ".zip", ".tar", ".gz", ".mlic",
)  # fmt: skip
_KEY, _VERSION = "mlic_jax", 1


def save(path: str | Path, config: Any, params: Params, *, lambdas: Any = None) -> None:
    """Writes a whole model to one `.safetensors` file, which `load` and every `--model` take.

        mlic_jax.save("mine.safetensors", config, params)

    Args:
        path: a local or `gs://` path. A file that is there is replaced, and never left half written.
        config: a `ModelConfig`, or an instance of a registered model.
        params: its weights. Those that do not fit, or are not finite, are refused by name.
        lambdas: what the model was trained for, in place of the config's: one λ, or for a model that serves every rate
            those of qualities 1 and 6, such as `(0.002, 0.05)`.
    """
    if format_of(str(path)) != "safetensors":
        raise MlicError(f"{path}: save writes safetensors; `mlic export` turns that into PyTorch's format")
    write_bytes(as_path(path), to_bytes(checked_model(configs.as_config(config, lambdas), params)))


def format_of(name: str) -> str:
    """Returns "torch" or "safetensors", by a file's ending. Any ending that names no other format is safetensors."""
    if name.lower().endswith(_TORCH_ENDINGS):
        return "torch"
    if name.lower().endswith(_FOREIGN_ENDINGS):
        raise MlicError(f"{name}: that format is not written. End the name in .safetensors, .pth or .pth.tar")
    return "safetensors"


def to_bytes(model: Model, dtype: str = "float32") -> bytes:
    tensors = narrowed(flatten(model.params), dtype)
    header = {"version": _VERSION, "config": model.architecture.to_table()}
    return safetensors.numpy.save(tensors, {_KEY: json.dumps(header)})


@float_mode.standard()  # in any other, Python parses a config's numbers differently
def _read(path: Any, check: bool = True) -> Model:
    with path.open("rb") as file:
        start = file.read(9)
        file.seek(0)
        if not safetensors_reader.is_safetensors(start):
            from mlic_jax.weights import torch_reader  # whose imports the embedded models need not wait for

            return torch_import.convert(torch_reader.read_state_dict(file))
    tensors, metadata = safetensors_reader.read(path.read_bytes())
    if _KEY not in metadata:  # PyTorch's, as Hugging Face holds them
        return torch_import.convert(tensors)
    try:
        header = dict(json.loads(metadata[_KEY]))
    except (ValueError, TypeError) as error:
        raise MlicError(f"the safetensors file's config is damaged ({error})") from error
    if header.get("version") != _VERSION:
        raise MlicError(f"these weights are in version {header.get('version')!r} of the format; upgrade mlic-jax")
    config = configs.from_table(header.get("config"))
    if check:
        return checked_model(config, nested(tensors))
    return Model(config, nested({name: tensor.astype(np.float32) for name, tensor in tensors.items()}))


def read_embedded(name: str) -> Model:
    return _read(EMBEDDED_MODELS[name].path, check=False)  # the tests check them


def _is_embedded(source: str | Path) -> bool:
    return isinstance(source, str) and source in EMBEDDED_MODELS and not Path(source).exists()


def _file_of(source: str | Path) -> Any:
    if _is_embedded(source):
        return EMBEDDED_MODELS[str(source)].path
    if entry := zoo.find(source):
        return zoo.fetch(entry)
    if str(source).startswith(hub.PREFIX):
        with _naming(source):
            return hub.fetch(str(source))
    path = as_path(source)
    if not path.is_dir():
        if not path.exists():
            raise MlicError(f"{source}: no such model")
        return path
    if not (path / FOLDER_MODEL).exists():
        raise MlicError(f"{source}: this folder has no {FOLDER_MODEL}; training writes one with each checkpoint")
    return path / FOLDER_MODEL


@contextlib.contextmanager
def _naming(source: str | Path) -> Iterator[None]:
    try:
        yield
    except MlicError as error:
        raise MlicError(f"{source}: {error}") from error


def read_model(source: str | Path | None = None) -> Model:
    """Reads a `.safetensors` file, a folder, a PyTorch checkpoint, or a model by its address or its name."""
    if source is None or _is_embedded(source):
        return read_embedded(str(source or DEFAULT))
    path = _file_of(source)
    with _naming(source):
        model = _read(path)
    if entry := zoo.find(source):
        return model._replace(config=dataclasses.replace(model.config, lambdas=(entry.lmbda,), metric=entry.metric))
    return model


def read_weights(source: str | Path) -> tuple[Any, dict[str, Any]]:
    """Returns a trained model as a Linen module and its variables, for a `DerivedCodec` or a loop of your own.

        module, variables = mlic_jax.read_weights("runs/video")
        coder = mlic_jax.DerivedCodec(module.apply, variables)

    `source` is anything that `load` takes. Of a training folder, these are the EMA weights at the last checkpoint.
    MLIC++ itself comes back as an `MLIC`. For an NNX class, `module.to_nnx(variables)` gives the NNX object.
    """
    import jax  # which the embedded models' codec need not wait for

    model = read_model(source)
    return model.architecture.as_linen(jax.tree.map(np.array, model.params))  # the stored arrays are read-only


def _training_folder(source: str | Path | None) -> Any:
    """Returns the folder in which training may replace the weights that `source` names, if there is one."""
    if source is None or str(source).startswith(("compressai:", hub.PREFIX)):
        return None
    path = as_path(source) if is_remote(source) else as_path(source).resolve()
    if path.is_dir():
        return path
    return path.parent if path.name == FOLDER_MODEL and (path.parent / "checkpoints").exists() else None


def keep(source: str | Path | None, model: Model) -> None:
    """Keeps a copy of the weights for `find`, if they came from a training folder.

    Call it before they write a file.
    """
    if (folder := _training_folder(source)) is None:
        return
    name = model_id(model).hex()
    path = folder / _KEPT / f"{name}.safetensors"
    try:
        with contextlib.suppress(MlicError):  # the copy is missing or damaged, so it is written
            if model_id(read_model(path)).hex() == name:
                return
        if is_remote(path):
            write_bytes(path, to_bytes(model))
        else:
            write_atomically(path, to_bytes(model), mode=mode_for(folder / FOLDER_MODEL, path))
    except (MlicError, OSError, BucketError) as error:
        raise MlicError(
            f"{source}: training may replace these weights, and no copy can be kept to decode with "
            f"({first_line(error)}). Save them with `mlic export`, and pass that file as the model"
        ) from error


def find(source: str | Path | None, wanted: str | bytes) -> Model | None:
    """Returns the weights with this model id, among those that `source` has stood for.

    In a training folder they are kept, current or a milestone. From Hugging Face they are in its cache.
    """
    name = wanted if isinstance(wanted, str) else wanted.hex()
    paths = hub.revisions(str(source)) if str(source).startswith(hub.PREFIX) else []
    if (folder := _training_folder(source)) is not None:
        paths = [folder / _KEPT / f"{name}.safetensors", folder / FOLDER_MODEL]
        paths += sorted((folder / "milestones").iterdir()) if (folder / "milestones").exists() else []
    unreadable = []
    for path in (path for path in paths if path.exists()):
        try:
            model = read_model(path)
        except (MlicError, OSError) as error:  # another copy may be sound
            unreadable.append(error)
            continue
        if name in (model_id(model, with_unused).hex() for with_unused in (False, True)):
            return model
    if unreadable:
        raise BadFileError(f"the file needs model {name}, and weights that may be it cannot be read: {unreadable[0]}")
    return None
