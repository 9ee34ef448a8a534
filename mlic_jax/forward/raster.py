"""Raster-order contexts: parallel in training, and a diagonal at a time in coding."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax.distributions import Distribution
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls


def raster(
    code: Any, y: Array, predict: Callable[..., Distribution], *side: Array, size: int = 5, name: str | None = None
) -> Array:
    """Codes y [b, h, w, c] position by position, each given the earlier ones in its window, and returns ŷ.

        def predict(earlier, hyper):
            features = jnp.concatenate([nn.Dense(64)(earlier), hyper], axis=-1)  # Dense is the masked convolution
            mean, scale = jnp.split(nn.Dense(2 * c)(nn.gelu(features)), 2, axis=-1)
            return d.Normal(mean, nn.softplus(scale))

        y_hat = mlic_jax.raster(code, y, predict, hyper)

    A codec, and `estimate` without a key, take w + (size // 2 + 1)·(h − 1) steps. With a key, or with `quantize`, all
    positions go at once, and `earlier` holds y plus noise, or round(y), in place of ŷ.

    Args:
        code: as the forward pass got it, or a function of your own that calls it and passes `where` on.
        y: a sequence is [b, 1, n, c].
        predict: is called once, and must treat each of n positions alone. It takes `earlier` [b, n, size² // 2 · c],
            the cells of the window that come before its centre, row by row and zero outside y; then each of `side`
            as [b, n, ...]. It returns a distribution for [b, n, c].
        side: arrays [b, h, w, ...] that the decoder has.
        size: the window's side, which is odd.
        name: as for `code`. The bits have y's shape.
    """
    if y.ndim != 4 or any(each.shape[:3] != y.shape[:3] for each in side) or size < 3 or size % 2 == 0:
        shapes = ", ".join(str(each.shape) for each in (y, *side))
        raise MlicError(
            f"raster takes arrays [b, h, w, c] of one b, h and w, and an odd size from 3: not {shapes}, {size}"
        )
    (batch, height, width, channels), reach = y.shape, size // 2
    offsets = [(i - reach, j - reach) for i, j in np.ndindex(size, size)][: size * size // 2]
    y, *flat = (jnp.asarray(each).reshape(batch, height * width, *each.shape[3:]) for each in (y, *side))
    known = (code if isinstance(code, calls.Code) else calls.running.get()).parallel_context(y)

    def coded(places: Any, value: Array, distribution: Distribution, **options: Any) -> Array:
        with calls.setting(calls.layout, calls.Layout((height, width), size, places)):
            return code(value, distribution, **options, **({} if name is None else {"name": name}))

    if known is None:
        y_hat = _by_diagonals(coded, y, predict, flat, width, np.array(offsets))
    else:
        known = jnp.pad(known.reshape(batch, height, width, channels), ((0, 0), (reach, 0), (reach, reach), (0, 0)))
        cells = [known[:, reach + i : reach + i + height, reach + j : reach + j + width] for i, j in offsets]
        earlier = jnp.concatenate(cells, axis=-1).reshape(batch, height * width, -1)
        y_hat = coded(slice(None), y, predict(earlier, *flat))
    return y_hat.reshape(batch, height, width, channels)


def wavefront(height: int, width: int, size: int) -> np.ndarray:
    """Returns the positions that each step codes, as [steps, lanes], counted row by row. An idle lane has −1.

    A position is coded once its window is known, so each row starts size // 2 + 1 steps after the one above. To keep
    its shape fixed, a step has one lane for each row under way, and a finished row's lane goes to the next that starts.
    With a window of 5, the steps are:

        0 1 2 3 4 5 6 7    lane 0
        3 4 5 6 7 8 9 …    lane 1
        6 7 8 9 …          lane 2
    """
    lag = size // 2 + 1
    lanes = min(height, -(-width // lag))
    rows, columns = np.divmod(np.arange(height * width), width)
    places = np.full((width + lag * (height - 1), lanes), -1, np.int32)
    places[columns + lag * rows, rows % lanes] = np.arange(height * width)
    return places


def _by_diagonals(
    code: Any, y: Array, predict: Callable[..., Any], side: list[Array], width: int, offsets: Any
) -> Array:
    batch, positions, channels = y.shape
    lag = 1 - offsets.min()
    table = wavefront(positions // width, width, 2 * lag - 1)
    lanes = table.shape[1]
    memory = lag * lag - 1  # the steps that a window looks back

    # `recent` holds one row of zeros, and then the lanes of the last steps.
    rows, columns = np.divmod(table[..., None], width)
    above = rows + offsets[:, 0]
    beside = columns + offsets[:, 1]
    slots = 1 + (memory + offsets @ [lag, 1]) * lanes + above % lanes
    reads = np.where((above >= 0) & (beside >= 0) & (beside < width), slots, 0).astype(np.int32)

    def advance(recent: Array, now: Any) -> tuple[Array, Array]:
        places, reads = now
        value, *given = (each.take(places, axis=1, mode="clip") for each in (y, *side))
        earlier = recent.take(reads, axis=1, mode="clip").reshape(batch, lanes, -1)
        coded = code(places, value, predict(earlier, *given), where=(places >= 0)[:, None]).astype(y.dtype)
        return jnp.concatenate([recent[:, :1], recent[:, 1 + lanes :], coded], axis=1), coded

    start = jnp.zeros_like(y, shape=(batch, 1 + memory * lanes, channels))
    diagonals = lax.scan(advance, start, (table, reads))[1]
    order = np.argsort(table, axis=None)[-positions:]
    return diagonals.swapaxes(0, 1).reshape(batch, -1, channels).take(order, axis=1, mode="clip")
