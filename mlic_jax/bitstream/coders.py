"""The two range coders by name. They write the same bytes."""

from typing import Protocol

import numpy as np

from mlic_jax.bitstream.range_coder import LaxCoder, Reader
from mlic_jax.bitstream.tables import Tables
from mlic_jax.bitstream.tfc import TfcCoder
from mlic_jax.model.schema import require


class RangeCoder(Protocol):
    tables: Tables

    def encode(self, indexes: np.ndarray, values: np.ndarray) -> bytes: ...

    def reader(self, stream: bytes) -> Reader: ...


def range_coder(name: str, tables: Tables) -> RangeCoder:
    require(name in ("lax", "tfc"), "coder", '"lax" or "tfc"', name)
    return LaxCoder(tables) if name == "lax" else TfcCoder(tables)
