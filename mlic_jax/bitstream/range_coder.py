"""The built-in range coder, which is `engine/kernels/range_coder.c`. It writes TensorFlow Compression's bytes."""

import numpy as np

from mlic_jax.bitstream.tables import TOTAL, Tables
from mlic_jax.engine import kernels


def _int32(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x, np.int32)


def _checked(result: int) -> int:
    if result < 0:
        raise IndexError("there is no such table")
    return result


class BuiltInCoder:
    def __init__(self, tables: Tables) -> None:
        cdf, starts, sizes, lowest = self.tables = tables
        ends = starts + sizes + 1
        follow = (
            starts[0] == 0 and (starts[1:] == ends[:-1] + 1).all() and ends[-1] == len(cdf) - 1 and sizes.min() >= 0
        )
        rising = np.count_nonzero(np.diff(cdf) <= 0) == len(starts) - 1
        if not (
            follow and rising and not cdf[starts].any() and (cdf[ends] == TOTAL).all() and abs(lowest).max() < TOTAL
        ):
            raise ValueError("each table must rise strictly from 0 to 2¹⁶")  # which the kernels rely on
        self._arrays = _int32(np.stack([starts, sizes, lowest], axis=1)), _int32(cdf)

    def encode(self, indexes: np.ndarray, values: np.ndarray) -> bytes:
        stream = np.empty(12 * len(indexes) + 4, np.uint8)
        arrays = *self._arrays, _int32(indexes), _int32(values), stream
        return stream[: _checked(kernels.call("range_encode", *arrays))].tobytes()

    def reader(self, stream: bytes) -> "_Reader":
        return _Reader(self._arrays, stream)


class _Reader:
    def __init__(self, arrays: tuple[np.ndarray, np.ndarray], stream: bytes) -> None:
        state = np.array([1 << 32, int.from_bytes(stream[:4].ljust(4, b"\0")), 4], np.int64)
        self._arrays = *arrays, np.frombuffer(stream, np.uint8), state

    def __call__(self, indexes: np.ndarray) -> np.ndarray:
        return self._read("range_decode", _int32(indexes))

    def trellis(self, indexes: np.ndarray, odd_tables: int) -> np.ndarray:
        return self._read("trellis_decode", indexes, odd_tables)

    def _read(self, kernel: str, indexes: np.ndarray, *others: int) -> np.ndarray:
        values = np.empty(len(indexes), np.int32)
        _checked(kernels.call(kernel, *self._arrays, indexes, values, *others))
        return values
