"""The tensors of a `.safetensors` file, as views of its bytes. The library's reader would copy each of them."""

import json
import math
from typing import Any

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.weights import dtypes


def is_safetensors(start: bytes) -> bool:
    """Tells the format from a file's first nine bytes."""
    return start[8:9] == b"{"


def read(data: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Returns the tensors, which are read-only, and the metadata."""
    start = 8 + int.from_bytes(data[:8], "little")
    try:
        header = json.loads(data[8:start])
        metadata = dict(header.pop("__metadata__", None) or {})
        return {name: _tensor(data, start, name, **entry) for name, entry in header.items()}, metadata
    except MlicError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise MlicError(f"the safetensors file is damaged or incomplete ({error})") from error


def _tensor(data: bytes, start: int, name: str, dtype: str, shape: list[int], data_offsets: Any) -> np.ndarray:
    if dtype not in dtypes.BY_SAFETENSORS_NAME:
        raise MlicError(f"tensor {name!r} is of the type {dtype!r}, which cannot be read; save it as float32")
    stored = dtypes.named(dtypes.BY_SAFETENSORS_NAME[dtype])
    first, last = data_offsets
    if first < 0 or last - first != math.prod(map(int, shape)) * stored.itemsize:
        raise ValueError("a tensor's shape does not match its size")
    return dtypes.widened(np.require(np.ndarray(shape, stored, data, start + first), requirements="A"))
