"""From a picture and a user's options to a file, with any model."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import File
from mlic_jax.coding import step_sizes, targets
from mlic_jax.coding.options import Options
from mlic_jax.coding.picture import PictureCoder, distortion
from mlic_jax.coding.texture import analysis, chunk
from mlic_jax.errors import MlicError
from mlic_jax.images import outliers
from mlic_jax.images.limits import MAX_TAG_BYTES
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import DEFAULT_QUALITY
from mlic_jax.runtime import float_mode
from mlic_jax.ssim import MS_SSIM_MIN_SIDE


@float_mode.standard()
def encode(coder: PictureCoder, picture: Picture, options: Options = Options()) -> bytes:  # noqa: B008
    """Returns a `.mlic` file, with all of the picture's tags."""
    options.check(coder.config)
    coder.keep_weights()
    if max(map(len, (b"", picture.profile, *picture.tags.values()))) > MAX_TAG_BYTES:
        raise MlicError(f"the ICC profile, EXIF or XMP is past the limit of {MAX_TAG_BYTES >> 20} MB")
    (height, width), effort = picture.pixels.shape[:2], int(options.effort)
    if effort and coder.config.metric == "ms-ssim" and min(height, width) < MS_SSIM_MIN_SIDE:
        raise MlicError(f"with an MS-SSIM model, effort needs sides of at least {MS_SSIM_MIN_SIDE} pixels")
    uneven = step_sizes.chunks(picture, options.tune, options.roi)
    rgb, chunks = _seen_by_networks(picture)
    alpha = b"" if picture.alpha is None else container.pack_alpha(picture.alpha)
    model = bytes.fromhex(coder.model_id)
    empty = File(model, width, height, None, picture.grey, alpha, picture.profile, (), picture.tags, chunks | uneven)
    at = coder.compressor(empty, rgb)
    if options.texture:
        at = functools.partial(_textured, coder, rgb, at)

    def error_of(data: bytes) -> float:
        return distortion(coder.config.metric, empty, rgb, coder.synthesise(container.unpack(data), None))

    if options.psnr is not None:
        peak = max(empty.depth.high - empty.depth.low, 1) if empty.depth else 255
        return targets.to_psnr(at, lambda data: _psnr(picture, coder.decode(data), peak), float(options.psnr), effort)
    if options.bpp is not None:
        files = targets.to_size(at, float(options.bpp), width * height, effort)
        return files[-1] if len(files) == 1 or uneven else min(files, key=error_of)
    return at(DEFAULT_QUALITY if options.quality is None else options.quality, sorted({0, effort}))[1]


def _textured(
    coder: PictureCoder, rgb: np.ndarray, plain: targets.Compress, quality: float, efforts: Sequence[int]
) -> tuple[int, bytes]:
    """Returns the plain file, with a map of the texture that it has lost, if there is any."""
    effort, data = plain(quality, efforts)
    file = container.unpack(data)
    texture = analysis.fit(rgb, coder.synthesise(file, None), sum(len(tile.stream) for tile in file.tiles))
    if body := chunk.pack(texture):
        data = container.pack(file._replace(chunks={**file.chunks, "texture": body}))
    return effort, data


def _seen_by_networks(picture: Picture) -> tuple[np.ndarray, dict[str, bytes]]:
    """Returns RGB (uint8, or floats from 0 to 1 if deep), and the chunks that lead back to the picture's samples."""
    if picture.bits > 8:
        depth, hot = outliers.split(picture)
        rgb = picture.unit_rgb(depth)
        chunks = {"depth": depth.to_bytes(), "outliers": hot}
    else:
        rgb = picture.rgb()
        chunks = {}
    if not picture.grey and all((row[:, 1:] == row[:, :1]).all() for row in rgb):
        chunks["neutral"] = container.NEUTRAL
    return rgb, chunks


def _psnr(original: Picture, decoded: Picture, peak: int) -> float:
    """Returns the PSNR of the samples that can be seen, at their own depth."""
    alpha = original.alpha
    total = count = 0
    for row, (before, after) in enumerate(zip(original.colours, decoded.colours, strict=True)):
        errors = np.subtract(before, after, dtype=np.float64)[slice(None) if alpha is None else alpha[row] > 0]
        total += np.square(errors).sum()
        count += errors.size
    return 10 * math.log10(peak**2 * count / total) if total else math.inf
