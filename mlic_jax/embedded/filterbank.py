"""The linear path of the lapped transforms: a filter across block edges, then an orthonormal basis for each block.

It starts as Tran's lapped DCT. Its weights are rotations, which g_a applies and g_s undoes, so the two halves
stay each other's inverse however far training turns them. They end up as short, wavelet-like functions.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.config import CELL, ModelConfig
from ..model.layers import starting_at
from ..ops.convolution import from_blocks, to_blocks
from ..ops.lapping import filter_edges, pick_rows
from .spectrum import block_dct, dct, kept

HALF = CELL // 2
COLOURS = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)


def _filtered(x: Array, matrix: Array) -> Array:
    return filter_edges(filter_edges(x, matrix, axis=1), matrix, axis=2)


class FilterBank(nn.Module):
    """Pixels to coefficients and back. Nothing turns a block's mean, so a flat area has three coefficients."""

    config: ModelConfig

    def setup(self) -> None:
        details = CELL**2 - 1
        self.block_rotations = self.param("block_rotations", starting_at(np.eye(details)), (3, details, details))
        self.edge_rotations = self.param("edge_rotations", starting_at(np.eye(HALF)), (2, HALF, HALF))
        self.stretch = self.param("log_stretch", starting_at(np.log([1.4] + [1] * (HALF - 1))), (HALF,))

    def analyse(self, x: Array) -> Array:
        return to_blocks(_filtered(x, self._edge_filter(1)), CELL) @ self._basis().T

    def synthesise(self, y: Array) -> Array:
        return _filtered(from_blocks(y @ self._basis(), CELL), self._edge_filter(-1).T)

    def _basis(self) -> Array:
        """Returns [M, 768]: the functions with the most energy expected, over all three colours."""
        functions = block_dct()[0]
        channels = kept(self.config)
        planes = jnp.concatenate([np.tile(functions[:1], (3, 1, 1)), self.block_rotations @ functions[1:]], axis=1)
        chosen = pick_rows(planes.reshape(-1, CELL**2, 1), channels)
        return (chosen * COLOURS[channels // CELL**2, None]).reshape(len(channels), -1)

    def _edge_filter(self, power: int) -> Array:
        """Returns the pre-filter [16, 16] of Tran, Liang and Tu (2003), or at a power of -1 its inverse's transpose."""
        flip = np.eye(HALF)[::-1]
        odd = np.hstack([np.eye(HALF), -flip]) / np.sqrt(2)  # it changes only what differs across the edge
        outer, inner = jnp.split(self.edge_rotations.reshape(-1, HALF), 2)
        after = outer @ dct(HALF)
        before = inner @ dct(HALF, 0.5)
        change = after.T @ (jnp.exp(power * self.stretch)[:, None] * before) - np.eye(HALF)
        return (np.eye(CELL) + odd.T @ change @ odd).astype(self.stretch.dtype)
