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
    known = (code if isinstance(code, calls.Code) else calls.running.get()).stand_in(y)

    def coded(places: Any, value: Array, distribution: Distribution, **options: Any) -> Array:
        with calls.setting(calls.layout, calls.Layout((height, width), places)):
            return code(value, distribution, **options, **({} if name is None else {"name": name}))

    if known is None:
        y_hat = _by_diagonals(coded, y, predict, flat, width, np.array(offsets))
    else:
        known = jnp.pad(known.reshape(batch, height, width, channels), ((0, 0), (reach, 0), (reach, reach), (0, 0)))
        cells = [known[:, reach + i : reach + i + height, reach + j : reach + j + width] for i, j in offsets]
        earlier = jnp.concatenate(cells, axis=-1).reshape(batch, height * width, -1)
        y_hat = coded(slice(None), y, predict(earlier, *flat))
    return y_hat.reshape(batch, height, width, channels)


def _by_diagonals(
    code: Any, y: Array, predict: Callable[..., Any], side: list[Array], width: int, offsets: Any
) -> Array:
    """Wavefront order: a position is coded once its window is known, so each row starts `lag` steps after the last.

    A step codes one position of every row that is under way. To keep its shape fixed, it has one lane for each such
    row, and a finished row's lane goes to the next row that starts. With a window of 5, the steps are:

        0 1 2 3 4 5 6 7    lane 0
        3 4 5 6 7 8 9 …    lane 1
        6 7 8 9 …          lane 2
    """
    (batch, positions, channels), lag = y.shape, 1 - offsets.min()
    rows, columns = np.divmod(np.arange(positions), width)
    lanes = min(rows[-1] + 1, -(-width // lag))
    step, lane, memory = columns + lag * rows, rows % lanes, lag * lag - 1  # the steps that a window looks back

    def by_step(values: np.ndarray, idle: int) -> np.ndarray:
        table = np.full((step[-1] + 1, lanes, *values.shape[1:]), idle, np.int32)
        table[step, lane] = values
        return table

    # `recent` holds one row of zeros, and then the lanes of the last steps.
    above, beside = rows[:, None] + offsets[:, 0], columns[:, None] + offsets[:, 1]
    slots = 1 + (memory + offsets @ [lag, 1]) * lanes + above % lanes
    reads = by_step(np.where((above >= 0) & (beside >= 0) & (beside < width), slots, 0), 0)

    def advance(recent: Array, now: Any) -> tuple[Array, Array]:
        places, reads = now
        value, *given = (each.take(places, axis=1, mode="clip") for each in (y, *side))
        earlier = recent.take(reads, axis=1, mode="clip").reshape(batch, lanes, -1)
        coded = code(places, value, predict(earlier, *given), where=(places >= 0)[:, None]).astype(y.dtype)
        return jnp.concatenate([recent[:, :1], recent[:, 1 + lanes :], coded], axis=1), coded

    start = jnp.zeros_like(y, shape=(batch, 1 + memory * lanes, channels))
    diagonals = lax.scan(advance, start, (by_step(np.arange(positions), -1), reads))[1]
    return diagonals.swapaxes(0, 1).reshape(batch, -1, channels).take(step * lanes + lane, axis=1, mode="clip")
