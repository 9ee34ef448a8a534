"""SSIMULACRA 2.1, Jon Sneyers's perceptual score. Its constants are those of libjxl 0.12's tools/ssimulacra2.cc.

Both pictures go to the XYB colour space at up to six scales. Each plane gives three maps of errors: in structure, of
edges that were added, and of edges that were lost. A weighted sum of the maps' 1-norms and 4-norms becomes the score.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

MIN_SIDE = 8
_SCALES = 6
_STABILISER = 0.0009

_LEVELS = np.arange(256) / 255
_LINEAR = np.where(_LEVELS <= 0.04045, _LEVELS / 12.92, ((_LEVELS + 0.055) / 1.055) ** 2.4).astype(np.float32)
_CONES = np.array([[0.3, 0.622, 0.078], [0.23, 0.692, 0.078], [0.24342269, 0.20476744, 0.55180987]], np.float32)
_CONE_BIAS = np.float32(0.0037930733)

# libjxl blurs with a recursive filter for σ = 1.5. Its response to an impulse is just these nine taps.
_HALF_TAPS = (0.009414368, 0.036011115, 0.109335373, 0.212928592, 0.264621105)
_TAPS = np.array([*_HALF_TAPS, *_HALF_TAPS[-2::-1]])

# A row for each scale: the 1-norms of the three maps, then their 4-norms.
_WEIGHTS = np.array([
    # X
    0, 0.00073766067, 0, 0, 0.00077934817, 0,
    0, 0.00043711557, 0, 1.1041726, 0.00066284834, 0.00015231633,
    0, 0.0016406437, 0, 1.8422456, 11.441173, 0,
    0.00079891094, 0.00017681644, 0, 1.8787595, 10.94907, 0,
    0.0007289347, 0.96779371, 0, 0.00014003424, 0.9981767, 0.00031949756,
    0.00045509921, 0, 0, 0.0013648766, 0, 0,
    # Y
    0, 0, 0, 7.4668903, 0, 17.445834,
    0.00062356016, 0, 0, 6.6836781, 0.00037724408, 1.0278899,
    225.20515, 0, 0, 19.213238, 0.0011401525, 0.0012377556,
    176.39318, 0, 0, 24.43301, 0.28520803, 0.00044854369,
    0, 0, 0, 34.779063, 44.835625, 0,
    0, 0, 0, 0, 0, 0,
    # B − Y
    0, 0.00086805566, 0, 0, 0, 0,
    0, 0.00053131919, 0, 0.00016533814, 0, 0,
    0, 0, 0, 0.00041791718, 0.0017290828, 0,
    0.0020827006, 0, 0, 8.8269828, 23.192433, 0,
    95.10805, 0.9863978, 0.98343828, 0.0012286405, 171.26673, 0.98078589,
    0, 0, 0, 0.00051300646, 0, 0.00010854058,
])  # fmt: skip


def ssimulacra2(original: np.ndarray, decoded: np.ndarray) -> float | None:
    """Scores two uint8 sRGB pictures [h, w, 3]: 100 if they are equal, unbounded below, and None if too small."""
    if min(original.shape[:2]) < MIN_SIDE:
        return None
    scales = zip(_pyramid(original), _pyramid(decoded), strict=True)
    norms = np.array([list(map(_norms, _xyb(a), _xyb(b))) for a, b in scales])  # [scale, plane, 6]
    # A small picture has fewer scales. libjxl then takes the weights in order all the same, and so must we.
    error = 0.9562382616834844 * float(norms.swapaxes(0, 1).ravel() @ _WEIGHTS[: norms.size])
    error = 2.326765642916932 * error - 0.020884521182843837 * error**2 + 6.248496625763138e-05 * error**3
    return 100 - 10 * error**0.6276336467831387


def _pyramid(pixels: np.ndarray) -> Iterator[np.ndarray]:
    """Gives the picture at each scale, in linear light [3, h, w]. An odd side repeats its edge."""
    light = _LINEAR[pixels.transpose(2, 0, 1)]
    yield light
    for _ in range(_SCALES - 1):
        _, height, width = light.shape
        if min(height, width) < MIN_SIDE:
            return
        even = np.pad(light, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
        light = (even[:, ::2, ::2] + even[:, ::2, 1::2] + even[:, 1::2, ::2] + even[:, 1::2, 1::2]) / 4
        yield light


def _xyb(light: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns X, Y and B − Y, each moved to lie between 0 and 1."""
    long, medium, short = np.cbrt(np.tensordot(_CONES, light, 1) + _CONE_BIAS) - np.cbrt(_CONE_BIAS)
    x, y = (long - medium) / 2, (long + medium) / 2
    return 14 * x + 0.42, y + 0.01, short - y + 0.55


def _blur(plane: np.ndarray) -> np.ndarray:
    """Blurs with zeros beyond the edges."""
    return ndimage.correlate1d(ndimage.correlate1d(plane, _TAPS, 1, mode="constant"), _TAPS, 0, mode="constant")


def _norms(a: np.ndarray, b: np.ndarray) -> list[float]:
    mean_a, mean_b = _blur(a), _blur(b)
    shift = np.square(mean_a - mean_b)
    variances = _blur(a * a + b * b) - mean_a * mean_a - mean_b * mean_b
    variance_of_difference = _blur(np.square(a - b)) - shift
    similarity = (1 - shift) * (1 - variance_of_difference / (variances + _STABILISER))
    edges = (1 + np.abs(b - mean_b)) / (1 + np.abs(a - mean_a)) - 1
    maps = [np.maximum(each, 0) for each in (1 - similarity, edges, -edges)]
    fourth_powers = (np.square(np.square(each)).mean(dtype=np.float64) for each in maps)
    return [*(each.mean(dtype=np.float64) for each in maps), *(mean**0.25 for mean in fourth_powers)]
