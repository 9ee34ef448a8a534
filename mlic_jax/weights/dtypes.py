"""The types of tensors in checkpoints, and their conversion to the types that a model holds."""

from typing import Any

import numpy as np

from mlic_jax.errors import MlicError

# NumPy's or ml_dtypes' name for each of safetensors' types. PyTorch calls them by these names too.
BY_SAFETENSORS_NAME = {
    "F64": "float64", "F32": "float32", "F16": "float16", "BF16": "bfloat16",
    "F8_E4M3": "float8_e4m3fn", "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2": "float8_e5m2", "F8_E5M2FNUZ": "float8_e5m2fnuz",
    "I64": "int64", "I32": "int32", "I16": "int16", "I8": "int8",
    "U64": "uint64", "U32": "uint32", "U16": "uint16", "U8": "uint8",
    "C64": "complex64", "C128": "complex128", "BOOL": "bool",
}  # fmt: skip


def named(name: str) -> np.dtype:
    if name.startswith(("bfloat", "float8")):
        import ml_dtypes  # which the embedded models need not wait for

        return np.dtype(getattr(ml_dtypes, name))
    return np.dtype(name)


def is_immutable(value: Any) -> bool:
    """Returns whether this is an array that nothing can write to, so that it need not be copied."""
    return type(value) is np.ndarray and not value.flags.writeable and not isinstance(value.base, np.ndarray)


def widened(tensor: np.ndarray) -> np.ndarray:
    """Turns the floats that NumPy itself lacks into float32, which holds each of their values."""
    return tensor.astype(np.float32) if tensor.dtype.type.__module__ == "ml_dtypes" else tensor


def converted(name: str, value: Any, dtype: Any = np.float32) -> np.ndarray:
    """Returns a tensor as `dtype`, in C order. Floats may be rounded; any other loss is refused by name."""
    try:
        tensor = widened(np.asarray(value))
    except MlicError:
        raise
    except (TypeError, ValueError):
        tensor = np.array(None)
    if tensor.dtype.kind not in "biufc":
        raise MlicError(f"tensor {name!r} is a {type(value).__name__}, not an array of numbers")
    if tensor.dtype.kind == "c":
        raise MlicError(f"tensor {name!r} is complex, and weights are stored as real numbers; split it into two parts")
    with np.errstate(all="ignore"):  # a float that is too large becomes infinite, which `check_tensors` refuses
        result = np.asarray(tensor, dtype, "C")
    if not (tensor.dtype.kind == result.dtype.kind == "f" or np.array_equal(result, tensor)):
        raise MlicError(f"tensor {name!r} holds {tensor.dtype} values that the model's {result.dtype} cannot")
    return result
