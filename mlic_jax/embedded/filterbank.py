"""The linear path of the lapped transforms: a filter across block edges, then an orthonormal basis for each block.

It starts as Tran's lapped DCT. Its weights are rotations, which g_a applies and g_s undoes, so the two halves
stay each other's inverse however far training turns them. They end up as short, wavelet-like functions.
"""

from typing import Any

import flax.linen as nn
import numpy as np
from jax import Array

from mlic_jax.embedded.spectrum import block_dct, dct, kept
from mlic_jax.model.config import CELL, ModelConfig, Params
from mlic_jax.model.layers import starting_at, weight
from mlic_jax.ops import canvas, xp
from mlic_jax.ops.convolution import from_blocks, to_blocks

HALF = CELL // 2
COLOURS = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)


def coefficients(config: ModelConfig, params: Params, x: Array) -> Any:
    return FilterBank(config).apply({"params": params["bank"]}, x, method="analyse")


def filter_edges(x: Array, matrix: Array) -> Array:
    """Multiplies the 16 pixels that straddle each inner block edge by `matrix`, along both axes."""
    inside = canvas.inside(x)[0, :, :, 0]
    for within in (inside[:, 0], inside[0]):
        batch, height, width, channels = x.shape
        if height > CELL:
            spans = x[:, HALF:-HALF].reshape(batch, -1, CELL, width * channels)
            spans = xp.where(within[CELL::CELL, None, None], matrix @ spans, spans)
            x = xp.concatenate([x[:, :HALF], spans.reshape(batch, -1, width, channels), x[:, -HALF:]], axis=1)
        x = x.swapaxes(1, 2)
    return x


def _times(x: Array, matrix: Array) -> Array:
    """As one product, where NumPy would take one for each row of the picture."""
    return (x.reshape(-1, len(matrix)) @ matrix).reshape(*x.shape[:-1], -1)


class FilterBank(nn.Module):
    """Pixels to coefficients and back. Nothing turns a block's mean, so a flat area has three coefficients."""

    config: ModelConfig

    def setup(self) -> None:
        details = CELL**2 - 1
        self.block_turns = weight(self, "block_rotations", starting_at(np.eye(details)), 3, details, details)
        self.edge_turns = weight(self, "edge_rotations", starting_at(np.eye(HALF)), 2, HALF, HALF)
        self.stretch = weight(self, "log_stretch", starting_at(np.log([1.4] + [1] * (HALF - 1))), HALF)

    def analyse(self, x: Array) -> Array:
        return _times(to_blocks(filter_edges(x, self._edge_filter(1)), CELL), self._basis().T)

    def synthesise(self, y: Array) -> Array:
        return filter_edges(from_blocks(_times(y, self._basis()), CELL), self._edge_filter(-1).T)

    def _basis(self) -> Array:
        """[M, 768]: the functions with the most energy expected, over all three colours."""
        functions, channels = block_dct()[0], kept(self.config)
        planes = xp.concatenate([np.tile(functions[:1], (3, 1, 1)), self.block_turns @ functions[1:]], axis=1)
        return (planes.reshape(-1, CELL**2, 1)[channels] * COLOURS[channels // CELL**2, None]).reshape(
            len(channels), -1
        )

    def _edge_filter(self, power: int) -> Array:
        """[16, 16]: the pre-filter of Tran, Liang and Tu (2003), or at a power of -1 its inverse's transpose."""
        flip = np.eye(HALF)[::-1]
        odd = np.hstack([np.eye(HALF), -flip]) / np.sqrt(2)  # it changes only what differs across the edge
        after, before = self.edge_turns[0] @ dct(HALF), self.edge_turns[1] @ dct(HALF, 0.5)
        change = after.T @ (xp.exp(power * self.stretch)[:, None] * before) - np.eye(HALF)
        return (np.eye(CELL) + odd.T @ change @ odd).astype(self.stretch.dtype)
