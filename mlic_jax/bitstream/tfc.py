"""The same stream as `range_coder`, through TensorFlow Compression's own ops."""

import importlib
import importlib.util
import os
from typing import Any

import numpy as np

from mlic_jax.bitstream.range_coder import Reader
from mlic_jax.bitstream.tables import Tables
from mlic_jax.errors import MlicError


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

    def reader(self, stream: bytes) -> Reader:
        handle = self._ops.create_range_decoder(stream, self._lookup)

        def read(indexes: np.ndarray, short: bool = False) -> np.ndarray:
            if not len(indexes):
                return np.zeros(0, np.int32)
            _, symbols = self._ops.entropy_decode_index(handle, indexes.astype(np.int32), [len(indexes)], np.int32)
            return symbols.numpy() + self.tables.lowest[indexes]

        return read
