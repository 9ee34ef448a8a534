"""`ops/checkerboard.py` on the host, for NumPy arrays [1, h, w, c]."""

from typing import Any

import numpy as np
from numpy import ndarray

ANCHORS = 1  # the parity of row + column


def mask(height: int, width: int, half: int) -> ndarray:
    return np.add.outer(np.arange(height), np.arange(width)) % 2 == half


def take(x: ndarray, *, half: int) -> ndarray:
    _, height, width, channels = x.shape
    packed = (np.zeros if width % 2 else np.empty)((1, height, (width + 1) // 2, channels), x.dtype)
    for row in (0, 1):
        part = x[:, row::2, (row + half) % 2 :: 2]
        packed[:, row::2, : part.shape[2]] = part
    return packed


def put(packed: ndarray, rest: Any, *, half: int, width: int) -> ndarray:
    x = np.empty((1, packed.shape[1], width, packed.shape[3]), packed.dtype)
    for row in (0, 1):
        own = (row + half) % 2
        x[:, row::2, own::2] = packed[:, row::2, : (width + 1 - own) // 2]
        x[:, row::2, 1 - own :: 2] = rest[:, row::2, 1 - own :: 2] if np.ndim(rest) else rest
    return x


def keep(x: ndarray, *, half: int) -> ndarray:
    return x * mask(x.shape[1], x.shape[2], half)[..., None]
