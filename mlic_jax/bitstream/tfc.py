"""The same stream as `range_coder`, through TensorFlow Compression's own ops."""

import importlib
import importlib.util
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from mlic_jax.bitstream.tables import WIDE_INDEX, Tables
from mlic_jax.errors import MlicError

_CHAIN = 256
_COUNT_TABLE = 112


def _ops() -> Any:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    for package in ("tensorflow_compression_ops", "tensorflow_compression"):
        if importlib.util.find_spec(package):
            try:
                return importlib.import_module(package)
            except Exception as error:  # a mismatched TensorFlow fails while loading the ops' library
                raise MlicError(f'{package} does not load ({error}); pip install ".[tfc]" afresh') from error
    raise MlicError(
        'the tfc coder needs TensorFlow Compression: pip install ".[tfc]" in mlic-jax\'s folder (mlic-jax[tfc], '
        "Python 3.11 or 3.12). The default coder writes the same bytes."
    )


class TfcCoder:
    def __init__(self, tables: Tables) -> None:
        self._ops, self.tables = _ops(), tables
        self._lookup = np.insert(tables.cdf, tables.starts, -16)  # a negative precision turns the escape on

    def encode(self, indexes: np.ndarray, values: np.ndarray) -> bytes:
        handle = self._ops.create_range_encoder([], self._lookup)
        if len(indexes):
            symbols = (values - self.tables.lowest[indexes]).astype(np.int32)
            handle = self._ops.entropy_encode_index(handle, indexes.astype(np.int32), symbols)
        return bytes(self._ops.entropy_encode_finalize(handle).numpy())

    def reader(self, stream: bytes) -> "Reader":
        handle = self._ops.create_range_decoder(stream, self._lookup)

        def read(indexes: np.ndarray) -> np.ndarray:
            if not len(indexes):
                return np.zeros(0, np.int32)
            _, symbols = self._ops.entropy_decode_index(handle, indexes.astype(np.int32), [len(indexes)], np.int32)
            return symbols.numpy() + self.tables.lowest[indexes]

        return Reader(read)


class Reader:
    """Around any function that reads symbols. It follows docs/format.md step by step."""

    def __init__(self, read: Callable[[np.ndarray], np.ndarray]) -> None:
        self._read = read

    def __call__(self, indexes: np.ndarray) -> np.ndarray:
        return self._read(indexes)

    def trellis(self, indexes: np.ndarray, odd_tables: int) -> np.ndarray:
        half_steps = np.zeros(len(indexes), np.int32)
        lowest = int(self(np.array([_COUNT_TABLE]))[0]) + WIDE_INDEX // 2
        narrow = (indexes < WIDE_INDEX) & (indexes.astype(np.int64) >= lowest)
        half_steps[narrow] = 2 * self(indexes[narrow])
        wide = np.flatnonzero(indexes >= WIDE_INDEX)
        states = np.zeros(len(wide), np.int32)
        for start in range(min(len(wide), _CHAIN)):  # the first of every chain, then the second, and so on
            places = wide[start::_CHAIN]
            states = states[: len(places)]
            whole = self(indexes[places] + odd_tables * (states & 1))
            half_steps[places] = 2 * whole + (states & 1)
            states = states >> 1 ^ 9 * (states & 1) ^ 2 * (whole & 1)
        return half_steps
