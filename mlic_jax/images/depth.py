"""Samples of more than 8 bits."""

import struct
from typing import NamedTuple

import numpy as np

_LAYOUT = struct.Struct(">BHH")
_ROWS = 64  # at a time, to bound memory


class Depth(NamedTuple):
    """The networks see `low` to `high` as 0 to 1, so a picture that uses part of its range loses no more for it."""

    bits: int
    low: int
    high: int

    def to_unit(self, samples: np.ndarray) -> np.ndarray:
        return ((samples - np.float32(self.low)) / np.float32(max(self.high - self.low, 1))).clip(0, 1)

    def from_unit(self, x: np.ndarray) -> np.ndarray:
        return np.rint(x * np.float32(self.high - self.low)).astype(np.uint16) + np.uint16(self.low)

    @property
    def sound(self) -> bool:
        return 8 < self.bits <= 16 and self.low <= self.high < 2**self.bits

    def to_bytes(self) -> bytes:
        return _LAYOUT.pack(*self)

    @classmethod
    def from_bytes(cls, body: bytes) -> "Depth":
        return cls(*_LAYOUT.unpack(body))


def scaled(samples: np.ndarray, white: int, bits: int) -> np.ndarray:
    """Scales samples from 0…white to the whole range of `bits` bits."""
    top, dtype = 2**bits - 1, np.uint8 if bits <= 8 else np.uint16
    if samples.dtype == dtype and white == top:
        return samples
    result = np.empty(samples.shape, dtype)
    for row in range(0, len(samples), _ROWS):
        result[row : row + _ROWS] = np.rint(samples[row : row + _ROWS].astype(np.float64) * top / white).clip(0, top)
    return result


def count_levels(samples: np.ndarray) -> int:
    """Returns how many different values there are, among uint8 or uint16 samples."""
    seen = np.zeros(1 << 16, bool)
    for row in range(0, len(samples), _ROWS):
        seen[samples[row : row + _ROWS]] = True
    return int(seen.sum())
