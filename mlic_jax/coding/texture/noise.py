"""The noise that a map stands for. It never looks at the picture, and is summed in integers, so it is the same
everywhere. docs/format.md is the specification."""

import functools
import math

import numpy as np
from numpy.fft import irfft2, rfft2
from numpy.lib.stride_tricks import sliding_window_view

from mlic_jax.coding.texture.chunk import GRAINS, LEVELS, Map

PATCHES = 128  # to choose from, each with either sign
_PERIOD = 128  # of the fields that patches are cut from
_PEAKS = (48, 24, 12)  # of the three octaves, in cycles to a period
_COMPASS = ((1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1))  # twice each grain's angle
_BREADTHS = (3, 1.5)  # of a weak grain, and of a strong one

FIELD_ONE, WINDOW_ONE, GAIN_ONE = 32, 64, 8  # what stands for 1 in each factor
GAINS = np.array([0] + [(2 + level % 2) << level // 2 for level in range(1, LEVELS)], np.int32)
_ONE = FIELD_ONE * WINDOW_ONE**2 * GAIN_ONE


def _hash(counters: np.ndarray) -> np.ndarray:
    """Applies MurmurHash3's finaliser to multiples of 2³² over the golden ratio."""
    h = counters.astype(np.uint32) * np.uint32(0x9E3779B9)
    h = (h ^ h >> 16) * np.uint32(0x85EBCA6B)
    h = (h ^ h >> 13) * np.uint32(0xC2B2AE35)
    return h ^ h >> 16


@functools.cache
def _spectra() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the white noise, each octave's power and each grain's amplitude, in the layout of `rfft2`."""
    white = (_hash(np.arange(_PERIOD**2)) >> 24).astype(np.float64).reshape(_PERIOD, _PERIOD)
    half = _PERIOD // 2
    v, u = np.meshgrid(np.r_[:half, -half:0], np.arange(half + 1), indexing="ij")
    squared = (u * u + v * v) * ((u < half) & (v > -half))
    octaves = [(squared / peak**2 / (1 + (squared / peak**2) ** 2)) ** 3 / peak**2 for peak in _PEAKS]
    cosines = [(p * (u * u - v * v) + q * 2 * u * v) / math.sqrt(p * p + q * q) / squared.clip(1) for p, q in _COMPASS]
    grains = [np.ones(u.shape), *((breadth + cosine) ** 2 for breadth in _BREADTHS for cosine in cosines)]
    return rfft2(white), np.array(octaves), np.array(grains)


class Patches:
    """The patches of one picture, each two cells wide."""

    def __init__(self, side: int, powers: bytes) -> None:
        white, octaves, grains = _spectra()
        coloured = white * np.sqrt(sum(power * octave for power, octave in zip(powers, octaves, strict=True)))
        fields = np.empty((GRAINS, _PERIOD, _PERIOD), np.int16)
        for field, grain in zip(fields, grains, strict=True):
            values = irfft2(coloured * grain)
            field[:] = np.rint(values * (FIELD_ONE / np.sqrt(np.mean(values**2))))
        self._cut = sliding_window_view(np.tile(fields, (1, 2, 2)), (2 * side, 2 * side), axis=(1, 2))
        self._tops, self._lefts = np.divmod(_hash(_PERIOD**2 + np.arange(PATCHES)) % _PERIOD**2, _PERIOD)
        self._window = np.outer(window(side), window(side))

    def __call__(self, grains: np.ndarray | int, numbers: np.ndarray) -> np.ndarray:
        """Returns those patches under the window, as [n, 2·side, 2·side]."""
        return self._cut[grains, self._tops[numbers], self._lefts[numbers]] * self._window


def window(side: int) -> np.ndarray:
    """Returns the window along one side: the root of a smoothstep, up and then down."""
    rising = [math.isqrt(WINDOW_ONE**2 * n * n * (3 * side - n) // (4 * side**3)) for n in range(1, 2 * side, 2)]
    return np.array(rising + rising[::-1], np.int32)


def add(rgb: np.ndarray, texture: Map) -> None:
    """Adds the noise in place, a row of cells at a time, to uint8 pixels or to floats from 0 to 1."""
    side, half = texture.side, texture.side // 2
    rows, columns = texture.levels.shape
    patches = Patches(side, texture.powers)
    gains = np.where(texture.choices % 2, -GAINS[texture.levels], GAINS[texture.levels])
    from_above = np.zeros((side, columns + 1, side), np.int32)
    for row in range(rows + 1):
        sums = np.concatenate([from_above, np.zeros_like(from_above)])
        if row < rows and gains[row].any():
            scaled = patches(texture.grains[row], texture.choices[row] // 2) * gains[row, :, None, None]
            sums[:, :-1] += scaled[..., :side].swapaxes(0, 1)
            sums[:, 1:] += scaled[..., side:].swapaxes(0, 1)
        from_above = sums[side:]
        strip = rgb[max(row * side - half, 0) : row * side + half]
        noise = sums[0 if row else half :].reshape(-1, (columns + 1) * side)[: len(strip), half : half + rgb.shape[1]]
        if rgb.dtype == np.uint8:
            strip[:] = (strip + _in_each_colour(((noise + _ONE // 2) // _ONE).astype(np.int16))).clip(0, 255)
        else:
            strip[:] = (strip + _in_each_colour(noise / (255 * _ONE))).clip(0, 1)


def _in_each_colour(plane: np.ndarray) -> np.ndarray:
    """NumPy broadcasts along a last axis of three more slowly than it copies."""
    return np.stack([plane] * 3, axis=2)
