"""Hot and dead pixels in a deep picture. They are stored exactly, so that they do not widen the range of the rest.

An outlier is one of a few samples that a gap parts from all the others. They are stored as two arrays: each one's
distance from the one before, in the order of an H×W×C array without alpha (uint32), and then their values (uint16).
"""

import numpy as np

from mlic_jax.errors import BadFileError
from mlic_jax.images.depth import Depth
from mlic_jax.images.picture import Picture

_GAP = 1 / 20  # of the range. A sample that is nearer widens it by less than 0.5 dB


def split(picture: Picture) -> tuple[Depth, bytes]:
    """Returns the range of the samples that can be seen, less the outliers; and those, for `restore`."""
    colours = picture.colours
    seen = np.ones(colours.shape[:2], bool) if picture.alpha is None else picture.alpha > 0
    counts = np.zeros(1 << 16, np.int64)
    for top in range(0, len(colours), 64):  # to bound memory
        counts += np.bincount(colours[top : top + 64][seen[top : top + 64]].ravel(), minlength=len(counts))
    if not counts.any():
        return Depth(picture.bits, 0, 0), b""
    low, high = _range(counts)
    places = np.flatnonzero(((colours < low) | (colours > high)) & seen[..., None])
    body = np.diff(places, prepend=0).astype(">u4").tobytes() + colours.flat[places].astype(">u2").tobytes()
    return Depth(picture.bits, low, high), body


def _range(counts: np.ndarray) -> tuple[int, int]:
    """Finds the range in a histogram: all but a few samples at each end, and then those as far as the first gap."""
    levels = np.flatnonzero(counts)
    below = np.cumsum(counts[levels])
    total = below[-1]
    few = min(total // 100, 64 + total // 500)
    first, last = np.searchsorted(below, [few, total - few - 1], side="right")
    gaps = np.flatnonzero(np.diff(levels) > max(_GAP * (levels[last] - levels[first]), 1))  # each follows that level
    lowest = gaps[gaps < first].max(initial=-1) + 1
    highest = gaps[gaps >= last].min(initial=len(levels) - 1)
    return int(levels[lowest]), int(levels[highest])


def restore(samples: np.ndarray, body: bytes, bits: int) -> None:
    """Puts the outliers back into the grey or RGB samples of a decoded picture."""
    count, rest = divmod(len(body), 6)
    places = np.cumsum(np.frombuffer(body, ">u4", count), dtype=np.int64)
    values = np.frombuffer(body, ">u2", count, 4 * count)
    if rest or (count and (bits == 8 or places[-1] >= samples.size or values.max() >= 2**bits)):
        raise BadFileError("the file is malformed: its outliers do not fit the picture")
    samples.flat[places] = values
