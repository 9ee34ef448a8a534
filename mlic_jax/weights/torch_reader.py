"""Reads the tensors of a `torch.save` file without PyTorch, and without running anything that it names.

The file holds a pickle, and a pickle can ask for any function to be called. Here every name but the
few that rebuild a tensor or a dictionary resolves to an inert stand-in.
"""

import collections
import io
import math
import pickle
import pickletools
import zipfile
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import ml_dtypes
import numpy as np

from mlic_jax.errors import MlicError

_DTYPES = {
    "Float": "<f4", "Double": "<f8", "Half": "<f2", "BFloat16": ml_dtypes.bfloat16,
    "Long": "<i8", "Int": "<i4", "Short": "<i2", "Char": "i1", "Byte": "u1", "Bool": "?",
}  # fmt: skip
_LEGACY_MAGIC = b"\x80\x02\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"  # how files began before PyTorch 1.6
_MAX_PICKLE, _MAX_BYTES = 64 << 20, 4 << 30


class _Storage(NamedTuple):
    key: str
    dtype: np.dtype


class _Tensor(NamedTuple):
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Inert:
    """Takes the place of optimisers, schedulers, argument namespaces and anything else."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    __call__ = __setstate__ = __setitem__ = append = extend = add = __init__


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        # A dry run first: the C unpickler would allocate whatever a damaged length or memo index claims.
        start = file.tell()
        head = io.BytesIO(file.read(_MAX_PICKLE))
        for count, (opcode, argument, _) in enumerate(pickletools.genops(head)):
            if opcode.name.endswith("PUT") and argument > count:  # type: ignore[operator]
                raise pickle.UnpicklingError("a memo index is out of range")
        file.seek(start + head.tell())
        super().__init__(io.BytesIO(head.getvalue()[: head.tell()]), encoding="latin1")
        self.storages: dict[str, _Storage] = {}

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *arguments: _Tensor(*arguments[:4])
        if module == "torch._utils" and name.startswith("_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if module == "torch" and name.endswith("Storage") and name[:-7] in _DTYPES:
            return name[:-7]
        return type("Inert", (_Inert,), {})  # a new class each time, since a pickle can set attributes on it

    def persistent_load(self, saved: Any) -> Any:
        _, kind, key, *_ = saved
        if kind not in _DTYPES:
            return _Inert()
        return self.storages.setdefault(key, _Storage(key, np.dtype(_DTYPES[kind])))


def read_state_dict(file: IO[bytes]) -> dict[str, np.ndarray]:
    """The model's tensors as float32, from a training checkpoint or a bare state dictionary."""
    start = file.read(len(_LEGACY_MAGIC))
    if not start.startswith((b"PK\3\4", _LEGACY_MAGIC)):
        raise MlicError("not a model: expected a .safetensors file, a training folder or a PyTorch checkpoint")
    file.seek(0)
    try:
        root, read = _open_legacy(file) if start == _LEGACY_MAGIC else _open_archive(file)
        state = root.get("state_dict", root) if isinstance(root, dict) else None
        if not isinstance(state, dict) or not any(isinstance(value, _Tensor) for value in state.values()):
            raise MlicError("the checkpoint holds no state dictionary; save `model.state_dict()`")
        for name, value in state.items():
            if not isinstance(name, str) or not isinstance(value, _Tensor):
                raise MlicError(f"entry {name!r} of the state dictionary is not a tensor")
        if sum(4 * math.prod(map(int, tensor.shape)) for tensor in state.values()) > _MAX_BYTES:
            raise MlicError(f"the checkpoint's tensors are past the limit of {_MAX_BYTES >> 30} GB")
        return {name: _to_array(name, tensor, read(tensor.storage.key)) for name, tensor in state.items()}
    except MlicError:
        raise
    except Exception as error:  # unpickling and unzipping raise nearly every kind
        raise MlicError(f"the checkpoint is damaged or incomplete ({type(error).__name__}: {error})") from error


def _open_archive(file: IO[bytes]) -> tuple[Any, Callable[[str], bytes]]:
    archive = zipfile.ZipFile(file)
    folder = next((name[: -len("data.pkl")] for name in archive.namelist() if name.endswith("/data.pkl")), None)
    if folder is None:
        raise MlicError("this zip archive is not a PyTorch checkpoint; if it holds one, unpack it first")

    def read(name: str, limit: int = _MAX_BYTES) -> bytes:
        if archive.getinfo(folder + name).file_size > limit:
            raise MlicError(f"the checkpoint's {name} is past the limit of {limit >> 20} MB")
        return archive.read(folder + name)

    if folder + "byteorder" in archive.namelist() and read("byteorder", 1 << 20) != b"little":
        raise MlicError("the checkpoint was saved on a big-endian machine; save it again on a little-endian one")
    return _Unpickler(io.BytesIO(read("data.pkl", _MAX_PICKLE))).load(), lambda key: read(f"data/{key}")


def _open_legacy(file: IO[bytes]) -> tuple[Any, Callable[[str], bytes]]:
    for _ in ("magic", "protocol", "system"):
        _Unpickler(file).load()
    unpickler = _Unpickler(file)
    root, keys = unpickler.load(), _Unpickler(file).load()
    rest, position, spans = file.read(), 0, {}
    for key in keys:
        size = int.from_bytes(rest[position : position + 8], "little") * unpickler.storages[key].dtype.itemsize
        spans[key] = slice(position + 8, position + 8 + size)
        position += 8 + size
    return root, lambda key: rest[spans[key]]


def _to_array(name: str, tensor: _Tensor, data: bytes) -> np.ndarray:
    if 0 in tensor.shape:
        return np.zeros(tensor.shape, np.float32)
    dtype = tensor.storage.dtype
    last = tensor.offset + sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.strides, strict=True))
    if min((tensor.offset, *tensor.shape, *tensor.strides)) < 0 or last >= len(data) // dtype.itemsize:
        raise MlicError(f"tensor {name!r} reaches outside its data")
    strides = tuple(stride * dtype.itemsize for stride in tensor.strides)
    with np.errstate(all="ignore"):  # values past float32 become infinite, and are refused by name later
        return np.ndarray(tensor.shape, dtype, data, tensor.offset * dtype.itemsize, strides).astype(np.float32)
