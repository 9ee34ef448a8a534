"""The search for the quality that meets a size or a PSNR."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from mlic_jax.bitstream.container import QUALITY_STEPS
from mlic_jax.errors import MlicError
from mlic_jax.model.config import DEFAULT_QUALITY, HIGHEST_QUALITY, LOWEST_QUALITY, TRAINED_QUALITIES

Compress = Callable[[float, Sequence[int]], tuple[int, bytes]]  # at a quality: the best of some efforts, and its file
_MOST_TRIALS = 40
_LOG_SIZE_SLOPE, _PSNR_SLOPE = 0.4, 1.9  # about what one step of quality adds
_JUMP = 0.01  # two qualities this close should score alike. If they lie on both sides of the window, the score jumps


class _Trial(NamedTuple):
    score: float
    quality: float
    data: bytes


def to_size(compress: Compress, bpp: float, pixels: int, effort: int) -> list[bytes]:
    """Returns files of 97% to 100% of the target, from effort 0 and from `effort`.

    Where the sizes jump over that window, as a model's with a few fixed rates do, they are the largest below it.
    """
    most = math.log(bpp * pixels / 8)
    window = most + math.log(0.97), most
    searches = _search(compress, lambda data: math.log(len(data)), window, _LOG_SIZE_SLOPE, effort)
    files = []
    for trials in searches:
        under = [trial for trial in trials if trial.score <= most]
        passed_target = len(under) < len(trials)  # if none did, the model's range may end below the window
        if under and (passed_target or under[-1].score >= window[0]):
            files.append(max(under).data)
    if not files:
        nearest = min(searches[-1], key=lambda trial: abs(trial.score - most))
        raise MlicError(
            f"the model's range does not reach {bpp:g} bits per pixel for this image; "
            f"the nearest is {8 * len(nearest.data) / pixels:.4g}, at quality {nearest.quality:g}"
        )
    return files


def to_psnr(compress: Compress, psnr_of: Callable[[bytes], float], psnr: float, effort: int) -> bytes:
    """Returns the smallest file found within 0.1 dB above `psnr`, or failing that the smallest that reaches it."""

    def score(data: bytes) -> float:
        return min(psnr_of(data), psnr + 100)  # an exact copy has no finite PSNR

    searches = _search(compress, score, (psnr, psnr + 0.1), _PSNR_SLOPE, effort)
    trials = [trial for each in searches for trial in each]
    if max(trials).score < psnr:  # a model that drops fine colour may do best below its highest quality
        for quality in range(TRAINED_QUALITIES[1], HIGHEST_QUALITY):
            trials.append(_Trial(score(data := compress(quality, [0])[1]), quality, data))
    if (most := max(trials).score) < psnr:
        raise MlicError(
            f"the model does not reach {psnr:g} dB for this image; the most is {math.floor(100 * most) / 100}"
        )
    reaching = (trial for trial in trials if trial.score >= psnr)
    return min(reaching, key=lambda trial: (trial.score > psnr + 0.1, len(trial.data))).data


def _search(
    compress: Compress, score: Callable[[bytes], float], window: tuple[float, float], slope: float, effort: int
) -> list[list[_Trial]]:
    """Looks for a file that scores within the window, and returns all trials. Scores rise by about `slope` a quality.

    There is a search at effort 0 and one at `effort`, since an effort that wins at one quality can lose at one score.
    """
    searches = []
    least, most = window
    aim = (least + 2 * most) / 3  # within the window, and nearer its better end
    quality: float = DEFAULT_QUALITY
    for level in sorted({0, effort}):  # the quick search gives the slow one its start
        trials: dict[float, _Trial] = {}
        efforts = sorted({0, level})
        while quality not in trials and len(trials) < _MOST_TRIALS:
            best, data = compress(quality, efforts)
            efforts = [best]  # a change of effort could jump over the window
            trials[quality] = _Trial(score(data), quality, data)
            if least <= trials[quality].score <= most:
                break
            quality = _next_quality({each: trial.score for each, trial in trials.items()}, aim, slope)
        searches.append(list(trials.values()))
    return searches


def _next_quality(scores: Mapping[float, float], target: float, slope: float) -> float:
    """Interpolates between the nearest qualities on either side of the target, or else extrapolates by `slope`."""
    low = max((quality for quality in scores if scores[quality] < target), default=None)
    high = min((quality for quality in scores if scores[quality] >= target), default=None)
    if low is not None and high is not None and high - low < _JUMP:
        # A small picture's scores are ragged, so a neighbour may well hit. Try them further and further out.
        steps = (_JUMP * (count // 2) * (-1) ** count for count in range(2, 2 * _MOST_TRIALS + 4))
        neighbours = (round((low + high) / 2 + step, 2) for step in steps)
        guess = next(each for each in neighbours if each not in scores and LOWEST_QUALITY <= each <= HIGHEST_QUALITY)
    elif low is not None and high is not None:
        share = (target - scores[low]) / (scores[high] - scores[low])
        guess = low + (high - low) * min(max(share, 0.1), 0.9)
    else:
        known = max(scores) if high is None else high
        guess = known + (target - scores[known]) / slope * len(scores)
    return round(min(max(guess, LOWEST_QUALITY), HIGHEST_QUALITY) * QUALITY_STEPS) / QUALITY_STEPS
