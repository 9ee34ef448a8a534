"""The search for the quality that meets a size or a PSNR."""

import math
from collections.abc import Callable, Mapping, Sequence

from mlic_jax.bitstream.container import QUALITY_STEPS
from mlic_jax.errors import MlicError
from mlic_jax.model.config import DEFAULT_QUALITY, HIGHEST_QUALITY, LOWEST_QUALITY, TRAINED_QUALITIES

Compress = Callable[[float, Sequence[int]], tuple[int, bytes]]  # at a quality: the best of some efforts, and its file
Scores = dict[float, float]  # by quality


def to_size(compress: Compress, bpp: float, pixels: int, effort: int) -> list[bytes]:
    """Files of 97% to 100% of the target: at effort 0 and at `effort`."""
    most = math.log(bpp * pixels / 8)
    files, sizes = _search(compress, lambda data: math.log(len(data)), (most + math.log(0.97), most), 0.4, effort)
    if not files:
        nearest = min(sizes, key=lambda quality: abs(sizes[quality] - most))
        raise MlicError(
            f"the model's range does not reach {bpp:g} bits per pixel for this image; "
            f"the nearest is {8 * math.exp(sizes[nearest]) / pixels:.4g}, at quality {nearest:g}"
        )
    return files


def to_psnr(compress: Compress, psnr_of: Callable[[bytes], float], psnr: float, effort: int) -> bytes:
    """The smallest file found that reaches `psnr`. It is at most 0.1 dB over, unless no quality gives so little."""
    tried: dict[bytes, float] = {}

    def score(data: bytes) -> float:
        tried[data] = psnr_of(data)
        return min(tried[data], psnr + 100)  # an exact copy has no finite PSNR

    _search(compress, score, (psnr, psnr + 0.1), 1.9, effort)
    if max(tried.values()) < psnr:  # a model that drops fine colour may do best below its highest quality
        for quality in range(TRAINED_QUALITIES[1], HIGHEST_QUALITY):
            score(compress(quality, [0])[1])
    if (most := max(tried.values())) < psnr:
        raise MlicError(
            f"the model does not reach {psnr:g} dB for this image; the most is {math.floor(100 * most) / 100}"
        )
    return min((data for data in tried if tried[data] >= psnr), key=len)


def _search(
    compress: Compress, score: Callable[[bytes], float], window: tuple[float, float], slope: float, effort: int
) -> tuple[list[bytes], Scores]:
    """Files that score within the window, and the last search's scores, which rise by about `slope` a quality.

    There is a search at effort 0 and one at `effort`, since an effort that wins at one quality can lose at one score.
    """
    files, (low, high) = [], window
    quality: float = DEFAULT_QUALITY
    for level in sorted({0, effort}):  # the quick search gives the slow one its start
        scores: Scores = {}
        efforts = sorted({0, level})
        while quality not in scores and len(scores) < 40:
            best, data = compress(quality, efforts)
            scores[quality], efforts = score(data), [best]  # a change of effort could jump over the window
            if low <= scores[quality] <= high:
                files.append(data)
                break
            quality = _next_quality(scores, (low + 2 * high) / 3, slope)
    return files, scores


def _next_quality(scores: Mapping[float, float], target: float, slope: float) -> float:
    low = max((quality for quality in scores if scores[quality] < target), default=None)
    high = min((quality for quality in scores if scores[quality] >= target), default=None)
    if low is not None and high is not None:
        share = (target - scores[low]) / (scores[high] - scores[low])
        guess = low + (high - low) * min(max(share, 0.1), 0.9)
    else:
        known = max(scores) if high is None else high
        guess = known + (target - scores[known]) / slope * len(scores)
    return round(min(max(guess, LOWEST_QUALITY), HIGHEST_QUALITY) * QUALITY_STEPS) / QUALITY_STEPS
