"""The DCT that the lapped transforms start from, and which of its functions y keeps. This file imports no JAX."""

import functools

import numpy as np

from ..model.config import CELL, ModelConfig

_FALL = np.array([[1], [2.4], [3.2]])  # how much sooner each colour's energy falls with frequency


def dct(size: int, offset: float = 0.0) -> np.ndarray:
    """Returns the orthonormal DCT as [frequency, sample]: type II, or type IV with an offset of ½."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size) + offset, np.arange(size) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@functools.cache
def block_dct() -> tuple[np.ndarray, np.ndarray]:
    """Returns the 16×16 DCT as [function, pixel] by rising frequency, and those frequencies."""
    u, v = np.indices((CELL, CELL)).reshape(2, -1)
    frequency = ((u**1.5 + v**1.5) ** (1 / 1.5)).round(6)
    order = np.argsort(frequency, kind="stable")
    return np.kron(dct(CELL), dct(CELL))[order].astype(np.float32), frequency[order]


def kept(config: ModelConfig) -> np.ndarray:
    """Returns which function each channel of y holds, as 256 · colour + function."""
    return np.argsort((_FALL * block_dct()[1]).round(6).ravel(), kind="stable")[: config.latent_channels]


def spectrum(config: ModelConfig) -> tuple[np.ndarray, np.ndarray]:
    """Returns each channel's colour, and the frequency that it started from."""
    colours, functions = np.divmod(kept(config), CELL**2)
    return colours, block_dct()[1][functions]
