"""The encoder's choices: which latents to code, and at which quality. The decoder knows of neither."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import QUALITY_STEPS, File
from mlic_jax.coding import steps, targets
from mlic_jax.coding.descent import descend, nearby, schedule_of
from mlic_jax.coding.options import Options
from mlic_jax.coding.picture import PictureCoder, samples
from mlic_jax.coding.registered import ForwardCoder
from mlic_jax.errors import MlicError
from mlic_jax.images import fidelity
from mlic_jax.images.limits import MAX_TAG_BYTES
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import CELL, DEFAULT_QUALITY
from mlic_jax.weights.tensors import Model

Coder = PictureCoder | ForwardCoder
_OVERSHOOT = 4  # steps by which plain white and black are coded past the range, so that clipping makes them exact


def coder_for(model: Model, range_coder: str = "lax") -> Coder:
    return (ForwardCoder if model.config.derived else PictureCoder)(model, range_coder)


def encode(coder: Coder, picture: Picture, options: Options = Options()) -> bytes:  # noqa: B008
    """A `.mlic` file, with all of the picture's tags."""
    options.check(coder.config)
    if max(map(len, (b"", picture.profile, *picture.tags.values()))) > MAX_TAG_BYTES:
        raise MlicError(f"the ICC profile, EXIF or XMP is past the limit of {MAX_TAG_BYTES >> 20} MB")
    (height, width), effort = picture.pixels.shape[:2], int(options.effort)
    if effort and coder.config.metric == "ms-ssim" and min(height, width) < fidelity.MS_SSIM_MIN_SIDE:
        raise MlicError(f"with an MS-SSIM model, effort needs sides of at least {fidelity.MS_SSIM_MIN_SIDE} pixels")
    uneven = steps.chunks(picture, options.tune, options.roi)
    rgb, chunks = _seen_by_networks(picture)
    alpha = b"" if picture.alpha is None else container.pack_alpha(picture.alpha)
    model = bytes.fromhex(coder.model_id)
    empty = File(model, width, height, None, picture.grey, alpha, picture.profile, (), picture.tags, chunks | uneven)
    if isinstance(coder, ForwardCoder):
        return coder.encode(empty, rgb)

    def error_of(data: bytes) -> float:
        return _error(coder, rgb, container.unpack(data), coder.decode_latents(container.unpack(data)))

    plain = _plain_cells(rgb) if coder.config.trellis and coder.config.family.spectrum else None
    at = functools.partial(_best, coder, empty, rgb, plain)
    if options.psnr is not None:
        return targets.to_psnr(at, lambda data: _psnr(picture, coder.decode(data)), float(options.psnr), effort)
    if options.bpp is not None:
        files = targets.to_size(at, float(options.bpp), width * height, effort)
        return files[-1] if len(files) == 1 or uneven else min(files, key=error_of)
    return at(DEFAULT_QUALITY if options.quality is None else options.quality, sorted({0, effort}))[1]


def _seen_by_networks(picture: Picture) -> tuple[np.ndarray, dict[str, bytes]]:
    """RGB, as uint8 or for a deep picture as floats from 0 to 1; and the chunks that lead back to its samples."""
    depth = picture.occupied() if picture.bits > 8 else None
    rgb, chunks = (picture.unit_rgb(depth), {"depth": depth.to_bytes()}) if depth else (picture.rgb(), {})
    if not picture.grey and all((row[:, 1:] == row[:, :1]).all() for row in rgb):
        chunks["neutral"] = container.NEUTRAL
    return rgb, chunks


def _out_of_255(rgb: np.ndarray) -> np.ndarray:
    return rgb if rgb.dtype == np.uint8 else rgb * 255


def _plain_cells(rgb: np.ndarray) -> np.ndarray:
    """1 for a cell that is all white, -1 for all black, and otherwise 0."""
    rows, columns = (np.arange(0, side, CELL) for side in rgb.shape[:2])
    least, most = (
        fold.reduceat(np.array([fold.reduce(rgb[top : top + CELL]) for top in rows]), columns, axis=1)
        for fold in (np.minimum, np.maximum)
    )
    return (_out_of_255(least.min(axis=2)) == 255).astype(np.float32) - (most.max(axis=2) == 0)


def _best(
    coder: PictureCoder, empty: File, rgb: np.ndarray, plain: np.ndarray | None, quality: float, efforts: Sequence[int]
) -> tuple[int, bytes]:
    """Efforts are scored from real bytes and pixels, so none loses to effort 0.

    Uneven steps give up plain error on purpose, so with them the highest effort is taken unscored.
    """
    quality = round(float(quality) * QUALITY_STEPS) / QUALITY_STEPS
    empty = empty._replace(quality=quality if coder.config.variable_rate else None)
    y = np.require(coder.g_a(rgb, quality, deep=bool(empty.depth)), requirements="W")
    if uneven := steps.read(coder.config, empty):
        y, efforts = uneven.apply(y, -1), efforts[-1:]
    if plain is not None:
        y[..., 0] += _OVERSHOOT * plain
    sides = coder.latents.side_symbols(y)

    def candidates(effort: int) -> Iterator[np.ndarray]:
        if not (schedule := schedule_of(coder.config, effort)):
            return iter([y])
        target = descend(coder.model, _out_of_255(rgb), y, sides, quality, schedule, uneven)
        if plain is not None:
            target[plain != 0, :3] = y[plain != 0, :3]  # a descent would give the margin up
        return nearby(target, schedule.tries if len(efforts) > 1 else 1)

    def attempt(effort: int, target: np.ndarray) -> tuple[float, int, bytes]:
        y_hat = np.empty_like(y) if len(efforts) > 1 else None
        data = container.pack(file := empty._replace(tiles=coder.latents.encode(target, sides, y_hat)))
        if y_hat is None:  # there is nothing to compare it with
            return 0, effort, data
        error = _error(coder, rgb, file, y_hat)
        return 8 * len(data) / (rgb.size // 3) + coder.config.lambda_at(quality) * error, effort, data

    attempts = (attempt(effort, target) for effort in efforts for target in candidates(effort))
    return min(attempts, key=lambda result: result[0])[1:]


def _error(coder: PictureCoder, rgb: np.ndarray, file: File, y_hat: np.ndarray) -> float:
    """What λ multiplies."""
    picture = Picture(samples(file, coder.rgb(file, y_hat)), bits=file.bits)
    rgb, decoded = _out_of_255(rgb), _out_of_255(picture.unit_rgb(file.depth) if file.depth else picture.rgb())
    if coder.config.metric == "mse":
        return fidelity.mse(rgb, decoded)
    return 1 - fidelity.ms_ssim(rgb, decoded)


def _psnr(original: Picture, decoded: Picture) -> float:
    """Of the samples that can be seen, at their own depth."""
    alpha, total, count = original.alpha, 0.0, 0
    for row, (before, after) in enumerate(zip(original.colours, decoded.colours, strict=True)):
        errors = np.subtract(before, after, dtype=np.float64)[slice(None) if alpha is None else alpha[row] > 0]
        total, count = total + np.square(errors).sum(), count + errors.size
    return 10 * math.log10((2**original.bits - 1) ** 2 * count / total) if total else math.inf
