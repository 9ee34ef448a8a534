"""The encoder's choices: which latents to code, and which quality meets a size. The decoder knows of neither."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mlic_jax import progress
from mlic_jax.coding import pieces, tile
from mlic_jax.coding.container import QUALITY_STEPS, Tile
from mlic_jax.coding.descent import descend
from mlic_jax.coding.engine import Engine
from mlic_jax.errors import MlicError
from mlic_jax.model.config import DEFAULT_QUALITY, HIGHEST_QUALITY, LOWEST_QUALITY
from mlic_jax.ops import metrics


class Method(NamedTuple):
    """A way to choose latents."""

    dead_zone: float = 0  # how far rounding leans towards μ, in steps for each bit saved
    steps: int = 0  # of gradient descent


ROUNDING = Method()
_DEAD_ZONES = (ROUNDING, Method(0.005), Method(0.02), Method(0.05))
EFFORTS = ((ROUNDING,), _DEAD_ZONES, (*_DEAD_ZONES, Method(steps=30)), (*_DEAD_ZONES, Method(steps=100)))


def best_tiles(
    engine: Engine, coder: tile.Coder, rgb: np.ndarray, quality: float, methods: Sequence[Method]
) -> tuple[Method, tuple[Tile, ...]]:
    """Methods are scored from real bytes and pixels, so an effort that includes rounding never loses to it."""
    if engine.config.metric == "ms-ssim" and len(methods) > 1 and min(rgb.shape[:2]) < metrics.MS_SSIM_MIN_SIDE:
        raise MlicError(f"with an MS-SSIM model, effort needs sides of at least {metrics.MS_SSIM_MIN_SIDE} pixels")
    y = engine.analyse(rgb, quality)
    sides = [(box, tile.z_symbols_of(engine, y[box])) for box in pieces.tiles(*y.shape[:2])]

    def attempt(method: Method) -> tuple[float, Method, tuple[Tile, ...]]:
        target = descend(engine, rgb, y, sides, quality, method.steps) if method.steps else y
        tiles, y_hat = [], np.empty_like(y) if len(methods) > 1 else None
        for box, z in progress.track(sides, "encoding", "tile"):
            coded, part = tile.encode(engine, coder, target[box], z, method.dead_zone)
            tiles.append(coded)
            if y_hat is not None:
                y_hat[box] = part
        if y_hat is None:  # there is nothing to compare it with
            return 0, method, tuple(tiles)
        error = distortion(engine.config.metric, rgb, engine.synthesise(y_hat, quality)[: len(rgb), : rgb.shape[1]])
        bpp = 8 * sum(len(coded.stream) for coded in tiles) / (rgb.size // 3)
        return bpp + engine.config.lambda_at(quality) * error, method, tuple(tiles)

    return min(map(attempt, methods))[1:]


def distortion(metric: str, original: np.ndarray, decoded: np.ndarray) -> float:
    if metric == "mse":
        return metrics.mse_of_pixels(original, decoded)
    return float(metrics.distortion(metric, *(jnp.asarray(x[None], jnp.float32) / 255 for x in (original, decoded)))[0])


def to_size(
    compress: Callable[[float, Sequence[Method]], tuple[Method, bytes]], bpp: float, pixels: int, effort: int
) -> list[bytes]:
    """Files of 97% to 100% of the target, from `compress(quality, methods)`: at effort 0 and at `effort`.

    Either may be the closer to the picture. A method that wins at one quality can lose at one size.
    """
    target, files = bpp * pixels / 8, []
    quality: float = DEFAULT_QUALITY
    for level in sorted({0, effort}):  # the cheap search gives the dear one its start
        sizes: dict[float, int] = {}
        methods: Sequence[Method] = EFFORTS[level]
        while quality not in sizes and len(sizes) < 40:
            best, data = compress(quality, methods)
            if 0.97 * target <= len(data) <= target:
                files.append(data)
                break
            sizes[quality], methods = len(data), [best]  # a change of method could jump over the target
            quality = _next_quality(sizes, 0.99 * target)
    if not files:
        nearest = min(sizes, key=lambda quality: abs(sizes[quality] - target))
        raise MlicError(
            f"the model's range does not reach {bpp:g} bits per pixel for this image; "
            f"the nearest is {8 * sizes[nearest] / pixels:.4g}, at quality {nearest:g}"
        )
    return files


def _next_quality(sizes: dict[float, int], target: float) -> float:
    """The logarithm of the size is close to linear in the quality, with a slope of about 0.4."""
    low = max((quality for quality in sizes if sizes[quality] < target), default=None)
    high = min((quality for quality in sizes if sizes[quality] >= target), default=None)
    if low is not None and high is not None:
        share = math.log(target / sizes[low]) / math.log(sizes[high] / sizes[low])
        guess = low + (high - low) * min(max(share, 0.1), 0.9)
    else:
        known = max(sizes) if high is None else high
        guess = known + math.log(target / sizes[known]) / 0.4 * len(sizes)
    return round(min(max(guess, LOWEST_QUALITY), HIGHEST_QUALITY) * QUALITY_STEPS) / QUALITY_STEPS
