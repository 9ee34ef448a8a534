"""Reads the tensors of a `torch.save` file without PyTorch, and without running anything that it names.

The file holds a pickle, and a pickle can ask for any function to be called. Here every name but the
few that rebuild a tensor or a dictionary resolves to an inert stand-in.
"""

import collections
import contextlib
import functools
import io
import math
import os
import pickle
import pickletools
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.storage import hub
from mlic_jax.storage.files import as_path
from mlic_jax.weights import dtypes, safetensors_reader

_STORAGES = {  # the type of each kind's elements
    "Float": "float32", "Double": "float64", "Half": "float16", "BFloat16": "bfloat16",
    "Long": "int64", "Int": "int32", "Short": "int16", "Char": "int8", "Byte": "uint8", "Bool": "bool",
    "ComplexFloat": "complex64", "ComplexDouble": "complex128", "Untyped": "uint8",
}  # fmt: skip
_GIT_LFS = b"version https:"  # how the text starts that stands in for a large file
_LEGACY_MAGIC = b"\x80\x02\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"  # how files began before PyTorch 1.6
_MAX_PICKLE = 64 << 20
_MAX_BYTES = 4 << 30
_MAX_MODULES = 100_000


def read_torch(path: str | os.PathLike[str], key: str | None = None) -> dict[str, np.ndarray]:
    """Returns the state dictionary in a PyTorch checkpoint, as {name: NumPy array}.

    It needs no PyTorch, and runs no code.

        tensors = mlic_jax.read_torch("theirs.pth.tar")
        tensors["g_a.0.weight"].shape  # (128, 3, 5, 5)

    Names, shapes and types are as they were saved, except that bfloat16 and float8 become float32. A tensor that
    cannot be read, such as a sparse or a quantised one, is refused by name.

    Args:
        path: what `torch.save` wrote of a state dictionary, of a module, or of anything that holds one under any key;
            or a `.safetensors` file. It may be an address, "hf://OWNER/REPO/FILE".
        key: which one to read where the file holds several, such as "ema". By default it is "state_dict".
    """
    try:
        with (hub.fetch(str(path)) if str(path).startswith(hub.PREFIX) else as_path(path)).open("rb") as file:
            return {name: np.asarray(tensor).copy() for name, tensor in read_state_dict(file, key).items()}
    except (MlicError, OSError) as error:
        raise MlicError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def read_state_dict(file: IO[bytes], key: str | None = None) -> dict[str, Any]:
    """Tensors that have a `shape`, and that `np.asarray` reads from the file while it is open."""
    start = file.read(len(_LEGACY_MAGIC))
    file.seek(0)
    if start.startswith(_GIT_LFS):
        raise MlicError("this is a Git LFS pointer, and not the weights; fetch them with `git lfs pull`")
    if not start.startswith((b"PK\3\4", _LEGACY_MAGIC)) and not safetensors_reader.is_safetensors(start):
        raise MlicError("not a model: expected a .safetensors file, a training folder or a PyTorch checkpoint")
    with _reading():
        if safetensors_reader.is_safetensors(start):
            return _chosen({"": safetensors_reader.read(file.read())[0]}, key)
        root = _open_legacy(file) if start == _LEGACY_MAGIC else _open_archive(file)
        state = _chosen(_state_dicts(root, "", set()), key)
        for name, tensor in state.items():
            if tensor.dtype not in dtypes.BY_SAFETENSORS_NAME.values():
                raise MlicError(f"tensor {name!r} cannot be read ({tensor.dtype}); save it as a dense float32 one")
        if sum(4 * abs(math.prod(tensor.shape)) for tensor in state.values()) > _MAX_BYTES:
            raise MlicError(f"the checkpoint's tensors are past the limit of {_MAX_BYTES >> 30} GB")
        return state


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except MlicError:
        raise
    except Exception as error:  # unpickling and unzipping raise nearly every kind
        raise MlicError(f"the checkpoint is damaged or incomplete ({type(error).__name__}: {error})") from error


class _Storage(NamedTuple):
    dtype: str
    read: Callable[[], bytes]


class _Tensor:
    """It is read on demand, so that a model is converted in the memory of one more tensor."""

    def __init__(self, storage: _Storage, offset: int, shape: Any, strides: Any, dtype: Any, flags: Any) -> None:
        self.storage = storage
        self.dtype = dtype if isinstance(dtype, str) else getattr(dtype, "name", "an unknown type")
        self.flags = dict(flags or {})  # PyTorch conjugates and negates a tensor by setting a flag
        self.offset = offset
        self.shape = tuple(map(int, shape))
        self.strides = tuple(map(int, strides))

    __setstate__ = None  # so that a pickle cannot change it

    @_reading()
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        stored = dtypes.named(self.dtype)
        data = self.storage.read()
        if 0 in self.shape:
            array = np.zeros(self.shape, stored)
        else:
            last = self.offset + sum((n - 1) * stride for n, stride in zip(self.shape, self.strides, strict=True))
            if min((self.offset, *self.shape, *self.strides)) < 0 or last >= len(data) // stored.itemsize:
                raise ValueError("a tensor reaches outside its data")
            strides = [stride * stored.itemsize for stride in self.strides]
            array = np.ndarray(self.shape, stored, data, self.offset * stored.itemsize, strides)
        array = dtypes.widened(array)
        array = array.conj() if self.flags.get("conj") else array
        return np.asarray(-array if self.flags.get("neg") else array)


def _plain_tensor(storage: _Storage, offset: int, shape: Any, strides: Any, *rest: Any) -> _Tensor:
    """The rest are whether it requires a gradient, its hooks, and perhaps its flags."""
    return _Tensor(storage, offset, shape, strides, storage.dtype, rest[2] if rest[2:] else None)


def _typed_tensor(storage: _Storage, offset: int, shape: Any, strides: Any, *rest: Any) -> _Tensor:
    """Newer types have no storage of their own, so the type comes before the flags."""
    return _Tensor(storage, offset, shape, strides, rest[2], rest[3] if rest[3:] else None)


def _unreadable_tensor(kind: str) -> _Tensor:
    return _Tensor(_Storage(kind, bytes), 0, (1,), (1,), kind, None)


class _Inert:
    """Takes the place of modules, optimisers, argument namespaces and anything else. It only keeps their state."""

    state: Any = None

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state

    __call__ = __setitem__ = append = extend = add = __init__


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], read: Callable[[str], bytes]) -> None:
        # A dry run first: the C unpickler would allocate whatever a damaged length or memo index claims.
        start = file.tell()
        head = io.BytesIO(file.read(_MAX_PICKLE))
        for count, (opcode, argument, _) in enumerate(pickletools.genops(head)):
            if opcode.name.endswith("PUT") and argument > count:  # type: ignore[operator]
                raise pickle.UnpicklingError("a memo index is out of range")
        file.seek(start + head.tell())
        super().__init__(io.BytesIO(head.getvalue()[: head.tell()]), encoding="latin1")
        self._read = functools.lru_cache(1)(read)  # many tensors may be views of one storage
        self.storages: dict[str, _Storage] = {}

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module in ("builtins", "__builtin__") and name == "set":
            return set
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *arguments: _plain_tensor(*arguments)
        if (module, name) == ("torch._utils", "_rebuild_tensor_v3"):
            return lambda *arguments: _typed_tensor(*arguments)
        if module == "torch._utils" and name.startswith("_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if module in ("torch._tensor", "torch.tensor") and name.startswith("_rebuild_from_type"):  # with attributes
            return lambda rebuild, kind, arguments, state: rebuild(*arguments)
        if module == "torch._utils" and name.startswith("_rebuild_"):
            return lambda *_: _unreadable_tensor(name.removeprefix("_rebuild_").replace("_", " "))
        if module in ("torch", "torch.storage") and name.endswith("Storage"):
            return _STORAGES.get(name.removesuffix("Storage"), name)
        if module == "torch" and name in dtypes.BY_SAFETENSORS_NAME.values():
            return name
        # A new class each time, since a pickle can set attributes on it.
        return type("Inert", (_Inert,), {"name": name})

    def persistent_load(self, saved: Any) -> Any:
        tag, kind, key, *_ = saved
        if tag == "module":  # the legacy format stores a module's class so
            return kind
        return self.storages.setdefault(key, _Storage(kind, functools.partial(self._read, key)))


def _open_archive(file: IO[bytes]) -> Any:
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
    return _Unpickler(io.BytesIO(read("data.pkl", _MAX_PICKLE)), lambda key: read(f"data/{key}")).load()


def _open_legacy(file: IO[bytes]) -> Any:
    """Reads five pickles (a mark, the protocol, the system, the object and its storages' keys), then the storages."""
    stored: dict[str, bytes] = {}
    pickles = [_Unpickler(file, stored.__getitem__) for _ in range(5)]
    root = pickles[3].load()
    for key in pickles[4].load():
        count = int.from_bytes(file.read(8), "little")
        stored[key] = file.read(min(count * _item_size(pickles[3].storages[key].dtype), _MAX_BYTES))
    return root


def _item_size(dtype: str) -> int:
    """The storages that `_STORAGES` lacks are of quantised tensors."""
    return dtypes.named(dtype).itemsize if dtype in _STORAGES.values() else 4 if "32" in dtype else 1


def _state_dicts(value: Any, place: str, seen: set[int]) -> dict[str, dict[str, Any]]:
    """Finds the state dictionaries within a value, by their keys. Scalars and an optimiser's state do not count."""
    if id(value) in seen:
        return {}
    seen.add(id(value))
    if isinstance(value, _Inert) and isinstance(value.state, dict) and "_modules" in value.state:
        value = _of_module(value)
    elif isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, dict) or "param_groups" in value:
        return {}
    inner: dict[str, dict[str, Any]] = {}
    for name, each in value.items():
        inner |= _state_dicts(each, f"{place}/{name}".removeprefix("/"), seen)
    own = {name: each for name, each in value.items() if isinstance(name, str) and isinstance(each, _Tensor)}
    has_weights = any(tensor.shape and tensor.dtype != "uint8" for tensor in own.values())
    if (has_weights or (own and not place)) and all(len(own) > len(other) for other in inner.values()):
        entries = (name for name in value if isinstance(name, str) and "." in name)  # a module's, and no trainer's
        return {place: own | {name: each for entry in entries for name, each in _tensors_in(entry, value[entry])}}
    return inner


def _tensors_in(name: str, value: Any, depth: int = 2) -> Iterator[tuple[str, _Tensor]]:
    """A module may keep tensors in a tuple or a dictionary, as a quantised layer does."""
    if isinstance(value, _Tensor):
        yield name, value
    elif isinstance(value, _Inert) and getattr(type(value), "name", "") in ("_reconstruct", "_frombuffer"):
        yield name, _unreadable_tensor("a NumPy array")
    elif depth and isinstance(value, dict | list | tuple):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _tensors_in(f"{name}.{key}", each, depth - 1)


def _of_module(root: _Inert) -> dict[str, Any]:
    """Returns what its `state_dict()` would give."""
    tensors = {}
    modules = [("", root.state)]
    for prefix, state in modules:
        for name, tensor in (state["_parameters"] | state["_buffers"]).items():
            if name not in state.get("_non_persistent_buffers_set", ()):
                tensors[prefix + name] = tensor
        modules += [(f"{prefix}{name}.", module.state) for name, module in state["_modules"].items() if module]
        if len(modules) > _MAX_MODULES or len(prefix) > 1000:
            raise ValueError("its modules hold each other")
    return tensors


def _chosen(found: dict[str, dict[str, Any]], key: str | None) -> dict[str, Any]:
    if not found:
        raise MlicError("the checkpoint holds no state dictionary; save `model.state_dict()`")
    wanted = key or (next(iter(found)) if len(found) == 1 else "state_dict")
    if wanted not in found:
        raise MlicError(
            f"the checkpoint holds state dictionaries under {', '.join(map(repr, found))}. "
            "Save the one that you want alone, or name it as read_torch's `key`"
        )
    return found[wanted]
