"""What one position reads in the global contexts: a single row of each attention matrix."""

from typing import Any

import numpy as np
from scipy.special import softmax

from mlic_jax.errors import MlicError
from mlic_jax.model.config import CELL, ModelConfig
from mlic_jax.model.contexts import HEADS, Embedding
from mlic_jax.model.mlic import MLIC
from mlic_jax.ops import attention, checkerboard
from mlic_jax.weights.tensors import Model


def attention_row(config: ModelConfig, query: Any, keys: Any, heads: int, where: np.ndarray) -> np.ndarray:
    """The weights [n] that a query [c] gives to keys [n, c], averaged over the heads."""
    q, k = (np.asarray(attention.split_heads(x, heads)) for x in (query[None], keys))
    if config.global_attention == "vanilla":
        return softmax(np.where(where, q @ k.swapaxes(1, 2) * config.context_width**-0.5, -np.inf), -1).mean((0, 1))
    return (softmax(q, -1) @ softmax(np.where(where, k.swapaxes(1, 2), -np.inf), -1)).mean((0, 1))


def attention_maps(
    model: Model, image: np.ndarray, index: int, query: tuple[int, int], quality: float | None = None
) -> dict[str, np.ndarray]:
    """A map [h / 16, w / 16] for each global context of slice `index`, for the pixel `query` = (x, y)."""
    config, (height, width, _) = model.config, image.shape
    if not isinstance(config, ModelConfig):
        raise MlicError(f"attention maps are drawn for MLIC++ and the embedded model, not for {config.name!r}")
    if not 1 <= index < len(config.slices):
        raise MlicError(f"the slice must be from 1 to {len(config.slices) - 1}; slice 0 has no global context")
    if not (0 <= query[0] < width and 0 <= query[1] < height):
        raise MlicError(f"the query {query[0]},{query[1]} is outside the {width}×{height} image")
    if not config.intra_context and config.inter_context == "none":
        raise MlicError("this model has no global context")

    _, state = MLIC(config).apply(
        {"params": model.params},
        image[None].astype(np.float32) / 255,
        quality=quality,
        capture_intermediates=lambda module, _: isinstance(module, Embedding),
    )
    if f"slices_{index}" not in state["intermediates"]["mem"]:
        raise MlicError(f"slice {index} has no global context; try an earlier one")
    maps = {}
    for name, captured in state["intermediates"]["mem"][f"slices_{index}"].items():
        queries, keys = (captured[part]["__call__"][0][0] for part in ("queries", "keys"))
        row, column, shape = query[1] // CELL, query[0] // CELL, keys.shape[:2]
        where, heads = np.ones(shape, bool), config.inter_heads(keys.shape[2])
        if name == "intra":  # only non-anchors ask and only anchors answer, so an anchor's neighbour stands in for it
            where, heads = checkerboard.mask(shape[0], shape[1], checkerboard.ANCHORS)[..., 0], HEADS
            row, column = (row, column) if not where[row, column] else (row, column - 1) if column else (row - 1, 0)
        weights = attention_row(config, queries[row, column], keys.reshape(where.size, -1), heads, where.ravel())
        maps[f"{name}-slice context, slice {index}"] = weights.reshape(shape)
    return maps
