"""The codec's side of `model/quantizers.py`: how one pass's values are chosen, sent and read.

Values are counted in half steps from μ. All arrays are flat, and `indexes` holds the table for each value's σ.
"""

import numpy as np
from numpy import ndarray

from mlic_jax.bitstream.coders import Reader
from mlic_jax.bitstream.tables import SCALE_COUNT
from mlic_jax.engine import kernels
from mlic_jax.model.config import ModelConfig

_FARTHEST = 1 << 17  # a value this far from μ is past the fixed-point range


class Rounding:
    odd_tables = 0  # how far on the tables for a value and a half lie, if there are any

    def choose(self, offsets: ndarray, scales: ndarray, indexes: ndarray) -> ndarray:
        """Returns the quantised values of `offsets`, which are y − μ. `scales` are σ in fixed point."""
        return 2 * np.rint(offsets).astype(np.int32)

    def symbols(self, indexes: ndarray, half_steps: ndarray) -> tuple[ndarray, ndarray]:
        """Returns the symbols' tables and their values, in the order in which they are sent."""
        return indexes, half_steps >> 1

    def read(self, reader: Reader, indexes: ndarray) -> ndarray:
        return 2 * reader(indexes).clip(-_FARTHEST, _FARTHEST)


class Trellis(Rounding):
    """`engine/kernels/trellis.c` does the work."""

    def __init__(self, config: ModelConfig) -> None:
        self.odd_tables = SCALE_COUNT + config.channels
        self._price = config.distribution == "logistic", np.array([config.trellis], np.float32)

    def choose(self, offsets: ndarray, scales: ndarray, indexes: ndarray) -> ndarray:
        half_steps = np.empty(len(offsets), np.int32)
        kernels.call("trellis_search", *self._price, offsets, scales, indexes, half_steps)
        return half_steps

    def symbols(self, indexes: ndarray, half_steps: ndarray) -> tuple[ndarray, ndarray]:
        tables, values = np.empty((2, len(indexes) + 1), np.int32)
        count = kernels.call("trellis_symbols", self.odd_tables, indexes, half_steps, tables, values)
        return tables[:count].copy(), values[:count].copy()

    def read(self, reader: Reader, indexes: ndarray) -> ndarray:
        return reader.trellis(indexes, self.odd_tables)


def quantizer_of(config: ModelConfig) -> Rounding:
    return Trellis(config) if config.trellis else Rounding()
