"""A 3×3 float convolution with a quarter of the multiplications: Winograd's F(4×4, 3×3) (Lavin and Gray, 2016)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_POINTS = np.array([0, 2 / 3, -2 / 3, 3 / 2, -3 / 2])  # and ∞; these lose fewer bits than the usual 0, ±1, ±2
_STRIP = 8192  # positions at a time, so that the transformed tiles stay in the cache


def _evaluation(terms: int) -> np.ndarray:
    """Returns the matrix [6, terms] that takes a polynomial's coefficients to its values at the points."""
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
