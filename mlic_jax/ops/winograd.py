"""A 3×3 float convolution with a quarter of the multiplications: Winograd's F(4×4, 3×3) (Lavin and Gray, 2016)."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from mlic_jax.engine import threads

_POINTS = np.array([0, 2 / 3, -2 / 3, 3 / 2, -3 / 2])  # and ∞; these lose fewer bits than the usual 0, ±1, ±2
_STRIP = 8192  # positions at a time, so that the transformed tiles stay in the cache


def _evaluation(terms: int) -> np.ndarray:
    """[6, terms]: from a polynomial's coefficients to its values at the points."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_KERNEL = np.kron(_evaluation(3), _evaluation(3)).astype(np.float32)  # G ⊗ G
_INPUT = np.linalg.inv(_evaluation(6)).T.astype(np.float32)  # Bᵀ
_OUTPUT = np.kron(_evaluation(4), _evaluation(4)).T.astype(np.float32)  # Aᵀ ⊗ Aᵀ


def conv3x3(x: Array, kernel: Array) -> Array:
    batch, height, width, channels = x.shape
    across, count = -(-width // 4), -(-batch * height * width // _STRIP)
    down = -(-height // (4 * count))  # tiles in a strip
    count = -(-height // (4 * down))
    x = jnp.pad(x, ((0, 0), (1, 4 * down * count - height + 3), (1, 4 * across - width + 3), (0, 0)))
    kernel = (
        jnp.dot(_KERNEL, kernel.reshape(9, -1)).reshape(6, 6, channels, -1).swapaxes(0, 1).reshape(36, channels, -1)
    )

    def strip(index: Array) -> Array:
        t = lax.dynamic_slice_in_dim(x, 4 * down * index, 4 * down + 4, axis=1).reshape(batch, down + 1, 4, -1)
        t = jnp.tensordot(_INPUT, jnp.stack([t[:, i // 4 : i // 4 + down, i % 4] for i in range(6)]), 1)
        t = t.reshape(-1, across + 1, 4, channels)
        t = jnp.tensordot(_INPUT, jnp.stack([t[:, j // 4 : j // 4 + across, j % 4] for j in range(6)]), 1)
        t = jnp.dot(_OUTPUT, (t.reshape(36, -1, channels) @ kernel).reshape(36, -1))  # by column, then by row
        return t.reshape(4, 4, batch, down, across, -1).transpose(2, 3, 1, 4, 0, 5)

    strips = lax.map(strip, jnp.arange(count)).swapaxes(0, 1)
    return strips.reshape(batch, 4 * down * count, 4 * across, -1)[:, :height, :width]


def conv3x3_in_numpy(x: np.ndarray, kernel: np.ndarray, bias: np.ndarray) -> np.ndarray:
    batch, height, width, channels = x.shape
    down, across = -(-height // 4), -(-width // 4)
    wide = np.zeros((batch, 4 * down + 2, 4 * across + 2, channels), np.float32)
    wide[:, 1 : height + 1, 1 : width + 1] = x
    tiles = sliding_window_view(wide, (6, 6), (1, 2))[:, ::4, ::4].transpose(0, 4, 5, 1, 2, 3)
    kernel = (_KERNEL @ kernel.reshape(9, -1)).reshape(36, channels, -1)
    result, rows = np.empty((batch, down, 4, across, 4, len(bias)), np.float32), max(channels // across, 1)

    def fill(place: tuple[int, int]) -> None:
        image, top = place
        t = _INPUT @ (_INPUT @ tiles[image, :, :, top : top + rows].reshape(6, -1)).reshape(6, 6, -1)
        t = _OUTPUT @ (t.reshape(36, -1, channels) @ kernel).reshape(36, -1)
        t = t.reshape(4, 4, -1, across, len(bias)).transpose(2, 0, 3, 1, 4)
        np.add(t, bias, out=result[image, top : top + rows])

    threads.for_each(fill, itertools.product(range(batch), range(0, down, rows)))
    return result.reshape(batch, 4 * down, 4 * across, -1)[:, :height, :width]
