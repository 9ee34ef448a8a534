"""The encoder's choices: which latents to code, and which quality meets a size. The decoder knows of neither."""

import math
from collections.abc import Callable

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

_DEAD_ZONES = (0.5, 0.55, 0.62)
_DESCENT_STEPS = {2: 30, 3: 160}


def best_tiles(engine: Engine, coder: tile.Coder, rgb: np.ndarray, quality: float, effort: int) -> tuple[Tile, ...]:
    """Plain rounding is always a candidate, and all are scored from real bytes and pixels, so effort never loses."""
    y = engine.analyse(rgb, quality)
    boxes = pieces.tiles(*y.shape[:2])
    sides = [(box, tile.z_symbols_of(engine, y[box])) for box in boxes]
    if effort == 0:
        return tuple(tile.encode(engine, coder, y[box], z)[0] for box, z in progress.track(sides, "encoding", "tile"))

    def scored(y: np.ndarray, dead_zone: float) -> tuple[float, tuple[Tile, ...]]:
        tiles, y_hat = [], np.empty_like(y)
        for box, z in progress.track(sides, "encoding", "tile"):
            coded, y_hat[box] = tile.encode(engine, coder, y[box], z, dead_zone)
            tiles.append(coded)
        error = _distortion(engine.config.metric, rgb, engine.synthesise(y_hat, quality)[: len(rgb), : rgb.shape[1]])
        bpp = 8 * sum(len(coded.stream) for coded in tiles) / (rgb.size // 3)
        return bpp + engine.config.lambda_at(quality) * error, tuple(tiles)

    if engine.config.metric == "ms-ssim" and min(rgb.shape[:2]) < metrics.MS_SSIM_MIN_SIDE:
        raise MlicError(f"with an MS-SSIM model, effort needs sides of at least {metrics.MS_SSIM_MIN_SIDE} pixels")
    candidates = [scored(y, dead_zone) for dead_zone in _DEAD_ZONES]
    if effort in _DESCENT_STEPS:
        candidates.append(scored(descend(engine, rgb, y, sides, quality, _DESCENT_STEPS[effort]), 0.5))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _distortion(metric: str, original: np.ndarray, decoded: np.ndarray) -> float:
    if metric == "mse":
        return metrics.mse_of_pixels(original, decoded)
    return float(metrics.distortion(metric, *(jnp.asarray(x[None], jnp.float32) / 255 for x in (original, decoded)))[0])


def to_size(compress: Callable[[float, int], bytes], bpp: float, pixels: int, effort: int) -> bytes:
    """`compress(quality, effort)` at a quality that gives from 97% to 100% of the target."""
    target = bpp * pixels / 8
    quality: float = DEFAULT_QUALITY
    for level in sorted({0, effort}):  # the cheap search gives the dear one its start
        sizes: dict[float, int] = {}
        while quality not in sizes and len(sizes) < 40:
            data = compress(quality, level)
            if 0.97 * target <= len(data) <= target:
                break
            sizes[quality] = len(data)
            quality = _next_quality(sizes, 0.99 * target)
    if not 0.97 * target <= len(data) <= target:
        nearest = min(sizes, key=lambda quality: abs(sizes[quality] - target))
        raise MlicError(
            f"the model's range does not reach {bpp:g} bits per pixel for this image; "
            f"the nearest is {8 * sizes[nearest] / pixels:.4g}, at quality {nearest:g}"
        )
    return data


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
