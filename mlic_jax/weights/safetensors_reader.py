"""The tensors of a `.safetensors` file, as views of its bytes. The library's reader would copy each of them."""

import json
import math
from typing import Any

import numpy as np

from mlic_jax.errors import MlicError

_DTYPES = {
    "F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2",
    "I64": "<i8", "I32": "<i4", "I16": "<i2", "I8": "i1", "U8": "u1", "BOOL": "?",
}  # fmt: skip


def is_safetensors(start: bytes) -> bool:
    """From a file's first nine bytes."""
    return start[8:9] == b"{"


def from_bfloat16(bits: np.ndarray) -> np.ndarray:
    """NumPy has no such type. It is the upper half of a float32."""
    return np.asarray(bits.astype(np.uint32) << np.uint32(16)).view(np.float32)


def read(data: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The tensors, which are read-only, and the metadata."""
    start = 8 + int.from_bytes(data[:8], "little")
    try:
        header = json.loads(data[8:start])
        metadata = dict(header.pop("__metadata__", None) or {})
        return {name: _tensor(data, start, **entry) for name, entry in header.items()}, metadata
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise MlicError(f"the safetensors file is damaged or incomplete ({error})") from error


def _tensor(data: bytes, start: int, dtype: str, shape: list[int], data_offsets: Any) -> np.ndarray:
    first, last = data_offsets
    if first < 0 or last - first != math.prod(map(int, shape)) * np.dtype(_DTYPES[dtype]).itemsize:
        raise ValueError("a tensor's shape does not match its size")
    tensor: np.ndarray = np.ndarray(shape, _DTYPES[dtype], data, start + first)
    return from_bfloat16(tensor) if dtype == "BF16" else np.require(tensor, requirements="A")
