"""The encoder's choices: which latents to code, and which quality meets a size. The decoder knows of neither."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import QUALITY_STEPS, File
from mlic_jax.coding.derived.pictures import ForwardCoder
from mlic_jax.coding.descent import Schedule, descend
from mlic_jax.coding.picture import PictureCoder, samples
from mlic_jax.errors import MlicError
from mlic_jax.images.limits import MAX_TAG_BYTES
from mlic_jax.images.picture import Picture
from mlic_jax.model import metrics
from mlic_jax.model.config import DEFAULT_QUALITY, HIGHEST_QUALITY, LOWEST_QUALITY, ModelConfig
from mlic_jax.model.schema import require
from mlic_jax.weights.configs import Config
from mlic_jax.weights.tensors import Model

Method = Schedule | None  # how latents are chosen; None rounds what g_a gives
# Tuned on the embedded model's validation photos. Noise helps a long descent, and ruins a short one.
# Steps times rate bounds how far y moves. It must grow with effort, or a poorly trained model gains nothing from more.
EFFORTS: tuple[Method, ...] = (
    None,
    Schedule(steps=5, rate=0.3, noise=0, hot=0.6, cold=0.45, damping=1.5),
    Schedule(steps=20, rate=0.11, noise=0.25, hot=0.6, cold=0.4),
    Schedule(steps=60, rate=0.08, noise=0.55),
    Schedule(steps=800, rate=0.035, noise=0.75, stress=1.25),
)


Coder = PictureCoder | ForwardCoder


def coder_for(model: Model, range_coder: str = "lax") -> Coder:
    return (PictureCoder if isinstance(model.config, ModelConfig) else ForwardCoder)(model, range_coder)


def check_options(config: Config, quality: Any, bpp: Any, effort: Any) -> None:
    if quality is not None and bpp is not None:
        raise MlicError("give a quality or a bpp target, not both")
    if not config.variable_rate and (quality is not None or bpp is not None):
        raise MlicError("this model has one fixed rate, so it takes no quality or bpp target")
    if quality is not None:
        within = isinstance(quality, numbers.Real) and LOWEST_QUALITY <= float(quality) <= HIGHEST_QUALITY
        require(within, "quality", f"a number from {LOWEST_QUALITY} to {HIGHEST_QUALITY}", quality)
    if bpp is not None:
        require(isinstance(bpp, numbers.Real) and 0 < float(bpp) < math.inf, "bpp", "a positive number", bpp)
    known = isinstance(effort, numbers.Integral) and 0 <= int(effort) < len(EFFORTS)
    require(known, "effort", "0, 1, 2, 3 or 4", effort)
    if effort and not isinstance(config, ModelConfig):
        raise MlicError(f"effort is for MLIC++ and the embedded model; {config.name!r} takes none")


def encode(
    coder: Coder, picture: Picture, quality: float | None = None, bpp: float | None = None, effort: int = 0
) -> bytes:
    """A `.mlic` file, with all of the picture's tags."""
    check_options(coder.config, quality, bpp, effort)
    if max(map(len, (b"", picture.profile, *picture.tags.values()))) > MAX_TAG_BYTES:
        raise MlicError(f"the ICC profile, EXIF or XMP is past the limit of {MAX_TAG_BYTES >> 20} MB")
    height, width = picture.pixels.shape[:2]
    if effort and coder.config.metric == "ms-ssim" and min(height, width) < metrics.MS_SSIM_MIN_SIDE:
        raise MlicError(f"with an MS-SSIM model, effort needs sides of at least {metrics.MS_SSIM_MIN_SIDE} pixels")
    rgb, chunks = _seen_by_networks(picture)
    alpha = b"" if picture.alpha is None else container.pack_alpha(picture.alpha)
    model = bytes.fromhex(coder.model_id)
    empty = File(model, width, height, None, picture.grey, alpha, picture.profile, (), picture.tags, chunks)
    if isinstance(coder, ForwardCoder):
        return coder.encode(empty, rgb)

    def at(quality: float, methods: Sequence[Method]) -> tuple[Method, bytes]:
        return _best(coder, empty, rgb, round(float(quality) * QUALITY_STEPS) / QUALITY_STEPS, methods)

    def error_of(data: bytes) -> float:
        return _error(coder, rgb, container.unpack(data), coder.decode_latents(container.unpack(data)))

    if bpp is None:
        return at(DEFAULT_QUALITY if quality is None else quality, _methods(effort))[1]
    files = _to_size(at, float(bpp), width * height, effort)
    return files[0] if len(files) == 1 else min(files, key=error_of)


def _seen_by_networks(picture: Picture) -> tuple[np.ndarray, dict[str, bytes]]:
    """RGB, as uint8 or for a deep picture as floats from 0 to 1; and the chunks that lead back to its samples."""
    depth = picture.occupied() if picture.bits > 8 else None
    rgb, chunks = (picture.unit_rgb(depth), {"depth": depth.to_bytes()}) if depth else (picture.rgb(), {})
    if not picture.grey and all((row[:, 1:] == row[:, :1]).all() for row in rgb):
        chunks["neutral"] = container.NEUTRAL
    return rgb, chunks


def _out_of_255(rgb: np.ndarray) -> np.ndarray:
    return rgb if rgb.dtype == np.uint8 else rgb * 255


def _methods(effort: int) -> list[Method]:
    return [None, EFFORTS[effort]] if effort else [None]


def _best(
    coder: PictureCoder, empty: File, rgb: np.ndarray, quality: float, methods: Sequence[Method]
) -> tuple[Method, bytes]:
    """Methods are scored from real bytes and pixels, so an effort never loses to plain rounding."""
    empty = empty._replace(quality=quality if coder.config.variable_rate else None)
    y = coder.g_a(rgb, quality, deep=bool(empty.depth))
    sides = coder.latents.side_symbols(y)

    def attempt(method: Method) -> tuple[float, Method, bytes]:
        target = descend(coder.model, _out_of_255(rgb), y, sides, quality, method) if method else y
        y_hat = np.empty_like(y) if len(methods) > 1 else None
        data = container.pack(file := empty._replace(tiles=coder.latents.encode(target, sides, y_hat)))
        if y_hat is None:  # there is nothing to compare it with
            return 0, method, data
        return (
            8 * len(data) / (rgb.size // 3) + coder.config.lambda_at(quality) * _error(coder, rgb, file, y_hat),
            method,
            data,
        )

    return min(map(attempt, methods), key=lambda result: result[0])[1:]


def _error(coder: PictureCoder, rgb: np.ndarray, file: File, y_hat: np.ndarray) -> float:
    """What λ multiplies."""
    picture = Picture(samples(file, coder.rgb(file, y_hat)), bits=file.bits)
    rgb, decoded = _out_of_255(rgb), _out_of_255(picture.unit_rgb(file.depth) if file.depth else picture.rgb())
    if coder.config.metric == "mse":
        return metrics.mse_of_pixels(rgb, decoded)
    return 1 - metrics.ms_ssim_of_pixels(rgb, decoded)


def _to_size(
    compress: Callable[[float, Sequence[Method]], tuple[Method, bytes]], bpp: float, pixels: int, effort: int
) -> list[bytes]:
    """Files of 97% to 100% of the target, from `compress(quality, methods)`: at effort 0 and at `effort`.

    Either may be the closer to the picture. A method that wins at one quality can lose at one size.
    """
    target, files = bpp * pixels / 8, []
    quality: float = DEFAULT_QUALITY
    for level in sorted({0, effort}):  # the quick search gives the slow one its start
        sizes: dict[float, int] = {}
        methods = _methods(level)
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
