"""The encoder's choice of a map. Its constants were tuned for LPIPS, on crops of training photos."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.fft import irfft2, rfft2
from numpy.lib.stride_tricks import sliding_window_view

from mlic_jax.coding.picture import out_of_255
from mlic_jax.coding.texture import noise
from mlic_jax.coding.texture.chunk import SIDES, Map
from mlic_jax.engine.boxes import ceil_div

_BLOCK = 4  # pixels along a side of the blocks in which energy is measured
_HALO = 12  # pixels that the filters read around a strip
_STRIP = 1 << 19  # pixels at a time, to bound memory
_SIDE = 18  # of a cell, in a file of 1 bit per pixel
_RESTORED = np.array([0.4, 1.7, 1.6])  # times each octave's typical loss. Fine noise soon looks like speckle
_COHERENCES = (0.2, 0.5)  # from which a grain is weak, and strong
_FAINTEST = 0.43  # amplitude that is worth its bytes, out of 255
_DRAWN = 0.5  # the share of a block's neighbourhood that may look like text or graphics
_HEADROOM = 5  # how much stronger than the original's own roughness the noise may be, in any block
_COMMON = 0.3  # the least share of the lost brightness that each colour must have lost too
_REGULAR = 0.6  # the correlation between a cell and a shifted copy of it, from which it counts as a pattern
_MOST_ERROR = 10**0.105 - 1  # that the noise may add, as a share of the file's own: 1.05 dB


def fit(original: np.ndarray, decoded: np.ndarray, file_size: int) -> Map:
    """Returns the map of the texture that was lost.

    Both are RGB, as uint8 or as floats from 0 to 1. A larger file gets smaller cells.
    """
    height, width, _ = original.shape
    wanted = _SIDE * (height * width / (8 * max(file_size, 1))) ** 0.25
    side = min(SIDES, key=lambda side: abs(side - wanted))
    step = side * max(_STRIP // (side * width), 1)
    spans = [(top, min(step, side * ceil_div(height - top, side))) for top in range(0, height, step)]

    def strips() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for span in spans:
            before, after = (_colours(rgb, *span, side) for rgb in (original, decoded))
            yield before.mean(axis=0), before - after

    measured = [_measure(*strip, side) for strip in strips()]
    energies, ceilings, grains = (np.concatenate(part, axis=-2) for part in zip(*measured, strict=True))
    amplitudes = np.minimum(np.sqrt(energies.sum(axis=0)), ceilings)
    if not (used := _levels(amplitudes) > 0).any():
        return Map(side, b"", *np.zeros((3, *used.shape), np.uint8))
    shares = (energies / energies.sum(axis=0))[:, used].mean(axis=1)
    powers = np.rint(255 * shares / shares.max()).astype(np.uint8).tobytes()

    patches = noise.Patches(side, powers)
    matched = [
        _match(patches, residuals.mean(axis=0), grains[top // side : (top + rows) // side], side)
        for (_, residuals), (top, rows) in zip(strips(), spans, strict=True)
    ]
    choices, likeness = (np.concatenate(part) for part in zip(*matched, strict=True))
    allowed = _MOST_ERROR * _squared_error(original, decoded)
    while True:
        levels = _levels(amplitudes)
        gains = noise.GAINS[levels] / noise.GAIN_ONE
        if np.sum((gains**2 + (gains > 0) / 12) * side**2 - 2 * gains * likeness) <= allowed:
            return Map(side, powers, levels, grains, choices)
        amplitudes *= 0.97


def _levels(amplitudes: np.ndarray) -> np.ndarray:
    gains = noise.GAINS[1:] / noise.GAIN_ONE
    return np.digitize(amplitudes, np.sqrt(gains[:-1] * gains[1:])) + (amplitudes >= _FAINTEST)


def _squared_error(original: np.ndarray, decoded: np.ndarray) -> float:
    """Returns the sum of squared errors, averaged over the three colours."""
    rows = zip(original, decoded, strict=True)
    return (
        sum(float(np.square(out_of_255(one).astype(np.float32) - out_of_255(other)).sum()) for one, other in rows) / 3
    )


def _colours(rgb: np.ndarray, top: int, rows: int, side: int) -> np.ndarray:
    """Returns three planes of what these rows' patches cover, and a halo. Past the picture's edges, it is mirrored."""
    margin = side // 2 + _HALO
    part = out_of_255(rgb[max(top - margin, 0) : top + rows + margin]).astype(np.float32)
    down = max(margin - top, 0), max(top + rows + margin - len(rgb), 0)
    across = margin, margin + -rgb.shape[1] % side
    return np.stack([np.pad(part[..., colour], (down, across), "symmetric") for colour in range(3)])


def _blurred(x: np.ndarray, step: int = 1) -> np.ndarray:
    x = np.pad(x, step, "edge")
    x = x[: -2 * step] + 2 * x[step:-step] + x[2 * step :]
    return (x[:, : -2 * step] + 2 * x[:, step:-step] + x[:, 2 * step :]) / 16


def _octaves(x: np.ndarray) -> np.ndarray:
    once = _blurred(x)
    twice = _blurred(once, 2)
    return np.stack([x - once, once - twice, twice - _blurred(twice, 4)])


def _block_means(x: np.ndarray) -> np.ndarray:
    rows = functools.reduce(np.add, (x[..., i::_BLOCK, :] for i in range(_BLOCK)))
    return functools.reduce(np.add, (rows[..., i::_BLOCK] for i in range(_BLOCK))) / _BLOCK**2


def _per_pixel(blocks: np.ndarray) -> np.ndarray:
    return blocks.repeat(_BLOCK, axis=0).repeat(_BLOCK, axis=1)


def _under_patches(x: np.ndarray, side: int, unit: int) -> np.ndarray:
    """Cuts a strip into patches […, rows, columns, 2·side, 2·side]. Each number stands for `unit` pixels of a side."""
    halo, stride = _HALO // unit, side // unit
    windows = sliding_window_view(x[..., halo:-halo, halo:-halo], (2 * stride, 2 * stride), axis=(-2, -1))
    return windows[..., ::stride, ::stride, :, :]


def _measure(original: np.ndarray, residuals: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns for each cell the energy to restore in each octave, the most that its amplitude may be, and its grain.

    `original` is the brightness, and `residuals` are what each colour has lost.
    """
    residual = residuals.mean(axis=0)
    window = _block_means(np.outer(noise.window(side), noise.window(side)) / noise.WINDOW_ONE**2)

    def mean(blocks: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,ij->...", _under_patches(blocks, side, _BLOCK), window**2 / np.sum(window**2))

    def typical(octaves: np.ndarray) -> np.ndarray:
        """Returns the harmonic mean, in which an edge counts for little."""
        return 1 / mean(1 / (_block_means(octaves**2) + 0.02))

    whole, lost = _octaves(original), _octaves(residual)
    energies = np.minimum(typical(lost), typical(whole) - typical(whole - lost)).clip(0.01) * _RESTORED[:, None, None]
    roughness = _roughness(original)
    roughness[_blurred(_blurred(_drawn(original, roughness).astype(np.float32))) > _DRAWN] = 0
    ceilings = _HEADROOM * (_under_patches(roughness, side, _BLOCK) / window).min(axis=(2, 3))

    # The noise goes into all three colours alike, and is random. So it can stand only for a loss that is both.
    detail = lost.sum(axis=0)
    shares = mean(_block_means(residuals * detail) / (_block_means(detail**2) + 0.02))
    ceilings[shares.min(axis=0) < _COMMON * shares.mean(axis=0)] = 0
    ceilings[_regularity(whole[0] + whole[1], side) > _REGULAR] = 0

    across, down = _gradients(residual)
    tensor = _block_means(np.stack([across**2 - down**2, 2 * across * down, across**2 + down**2]))
    cosine, sine, total = mean(tensor / (_blurred(tensor[2]) + 0.05) ** 1.2)
    strength = np.digitize(np.hypot(cosine, sine) / (total + 1e-6), _COHERENCES)
    direction = np.rint(np.arctan2(sine, cosine) * 4 / np.pi).astype(int) % 8
    return energies, ceilings, np.where(strength, 8 * strength - 7 + direction, 0)


def _regularity(detail: np.ndarray, side: int) -> np.ndarray:
    """Returns for each cell the most that it is more like itself at some shift than on the way to that shift.

    That is near 1 for a hatch or a grid. It is near 0 for grain, which no shift matches, and for streaks and edges,
    which match as well on the way.
    """
    taper = np.outer(noise.window(side), noise.window(side)).astype(np.float32)
    shifts = np.arange(-(3 * side // 4), 3 * side // 4 + 1)

    def correlations(x: np.ndarray) -> np.ndarray:
        sums = irfft2(np.abs(rfft2(x, (3 * side, 3 * side))) ** 2, (3 * side, 3 * side))
        return sums / (sums[..., :1, :1] + 1)

    alike = np.stack([correlations(row * taper) for row in _under_patches(detail, side, 1)])
    alike /= correlations(taper).clip(0.1)  # the taper alone makes a cell less like its shifted copy
    down, across = shifts[shifts >= 0, None], shifts
    half, quarter = (alike[..., np.rint(down / n).astype(int), np.rint(across / n).astype(int)] for n in (2, 4))
    return (alike[..., down, across] - np.minimum(half, quarter).clip(0)).max(axis=(-2, -1))


def _roughness(x: np.ndarray) -> np.ndarray:
    """Returns each block's deviation from its mean. It is 0 in flat colour, however near an edge."""
    deviations = x - _per_pixel(_block_means(x))
    return np.sqrt(_block_means(deviations**2))


def _drawn(x: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Blocks of text or graphics. They have strong contrast, and yet many pixels that are like the next."""
    tolerance = _per_pixel(np.maximum(0.12 * roughness, 0.7))
    alike = np.mean([np.abs(x - np.roll(x, 1, axis)) < tolerance for axis in (0, 1)], axis=0)
    return (roughness > 10) & (_block_means(alike) > 0.3)


def _gradients(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns Scharr's gradients, which favour no direction."""
    x = np.pad(x, 1, "edge")
    across, down = x[:, 2:] - x[:, :-2], x[2:] - x[:-2]
    across = 3 * (across[:-2] + across[2:]) + 10 * across[1:-1]
    down = 3 * (down[:, :-2] + down[:, 2:]) + 10 * down[:, 1:-1]
    return across / 32, down / 32


def _match(
    patches: noise.Patches, residual: np.ndarray, grains: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns for each cell the patch of its grain that is most like what was lost, and their inner product.

    The products are of whole numbers, so they are exact, and no choice depends on BLAS or its threads.
    """
    lost = _under_patches(np.rint(12 * residual), side, 1)
    choices, likeness = np.zeros(grains.shape, int), np.zeros(grains.shape)
    for grain in np.unique(grains):
        cells = grains == grain
        book = patches(grain, np.arange(noise.PATCHES)).reshape(noise.PATCHES, -1).astype(np.float64)
        products = lost[cells].reshape(-1, book.shape[1]) @ book.T
        signed = np.stack([products, -products], axis=2).reshape(len(products), -1)
        choices[cells] = signed.argmax(axis=1)
        likeness[cells] = signed.max(axis=1)
    return choices, likeness / (12 * noise.FIELD_ONE * noise.WINDOW_ONE**2)
