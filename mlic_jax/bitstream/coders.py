"""The two range coders by name. They write the same bytes."""

from typing import Protocol

import numpy as np

from mlic_jax.bitstream.range_coder import BuiltInCoder
from mlic_jax.bitstream.tables import Tables
from mlic_jax.bitstream.tfc import TfcCoder
from mlic_jax.model.schema import require


class Reader(Protocol):
    def __call__(self, indexes: np.ndarray) -> np.ndarray:
        """Returns the values of the next symbols, given their tables."""

    def trellis(self, indexes: np.ndarray, odd_tables: int) -> np.ndarray:
        """Decodes a pass in the trellis's order, in half steps. An odd state's table is `odd_tables` further on."""


class RangeCoder(Protocol):
    tables: Tables

    def encode(self, indexes: np.ndarray, values: np.ndarray) -> bytes: ...

    def reader(self, stream: bytes) -> Reader: ...


def range_coder(name: str, tables: Tables) -> RangeCoder:
    require(name in ("lax", "tfc"), "coder", '"lax" or "tfc"', name)
    return BuiltInCoder(tables) if name == "lax" else TfcCoder(tables)
