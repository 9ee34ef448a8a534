"""What one position reads in the global contexts: a single row of each attention matrix."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from mlic_jax.errors import MlicError
from mlic_jax.model.config import CELL, ModelConfig, Params
from mlic_jax.model.contexts import HEADS, Embedding
from mlic_jax.model.mlic import MLIC
from mlic_jax.ops import attention, checkerboard
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.configs import Config
from mlic_jax.weights.tensors import Model


def with_global_context(config: Config, wanted_by: str) -> ModelConfig:
    """Refuses any other model."""
    if not isinstance(config, ModelConfig):
        other = architecture_of(config).describe()
        raise MlicError(f"{wanted_by} is for MLIC++ and the embedded models, not for {other}")
    if not config.intra_context and config.inter_context == "none":
        raise MlicError(f"{wanted_by} is about attention, and this model has no global context")
    return config


def attention_row(config: ModelConfig, query: Any, keys: Any, heads: int, where: np.ndarray) -> np.ndarray:
    """Returns the weights [n] that a query [c] gives to keys [n, c], averaged over the heads."""
    q, k = (np.asarray(attention.split_heads(x, heads)) for x in (query[None], keys))
    if config.global_attention == "vanilla":
        return softmax(np.where(where, q @ k.swapaxes(1, 2) * config.context_width**-0.5, -np.inf), -1).mean((0, 1))
    return (softmax(q, -1) @ softmax(np.where(where, k.swapaxes(1, 2), -np.inf), -1)).mean((0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _embeddings(config: ModelConfig, index: int, params: Params, x: Any, quality: Any) -> dict[str, Any]:
    """Returns one slice's queries, keys and values, so that the compiler drops all that comes after them."""
    _, state = MLIC(config).apply(
        {"params": params}, x, quality=quality, capture_intermediates=lambda module, _: isinstance(module, Embedding)
    )
    return state["intermediates"]["mem"].get(f"slices_{index}", {})


def attention_maps(
    model: Model, image: np.ndarray, index: int, query: tuple[int, int], quality: float | None = None
) -> dict[str, np.ndarray]:
    """Returns a map [h / 16, w / 16] for each global context of slice `index`, for the pixel `query` = (x, y)."""
    config = with_global_context(model.config, "an attention map")
    height, width, _ = image.shape
    if not 1 <= index < len(config.slices):
        raise MlicError(f"the slice must be from 1 to {len(config.slices) - 1}; slice 0 has no global context")
    if not (0 <= query[0] < width and 0 <= query[1] < height):
        raise MlicError(f"the query {query[0]},{query[1]} is outside the {width}×{height} image")

    contexts = jax.device_get(_embeddings(config, index, model.params, image[None].astype(np.float32) / 255, quality))
    if not contexts:
        raise MlicError(f"slice {index} has no global context; try an earlier one")
    maps = {}
    for name, captured in contexts.items():
        queries, keys = (captured[part]["__call__"][0][0] for part in ("queries", "keys"))
        column, row = (pixel // CELL for pixel in query)
        shape = keys.shape[:2]
        where = np.ones(shape, bool)
        heads = config.inter_heads(keys.shape[2])
        if name == "intra":  # only non-anchors ask and only anchors answer, so an anchor's neighbour stands in for it
            where = np.asarray(checkerboard.mask(shape[0], shape[1], checkerboard.ANCHORS))[..., 0]
            heads = HEADS
            row, column = (row, column) if not where[row, column] else (row, column - 1) if column else (row - 1, 0)
        weights = attention_row(config, queries[row, column], keys.reshape(where.size, -1), heads, where.ravel())
        maps[f"{name}-slice context, slice {index}"] = weights.reshape(shape)
    return maps
