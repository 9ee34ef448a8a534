"""How far one picture is from another, in NumPy. `metrics.py` has the same in JAX, for training."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mlic_jax.errors import MlicError

MS_SSIM_MIN_SIDE = 161  # the window must fit after four halvings
_SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])  # Wang, Simoncelli and Bovik, 2003
_WINDOW = np.exp(-((np.arange(11) - 5) ** 2) / (2 * 1.5**2))
_WINDOW = (_WINDOW / _WINDOW.sum()).astype(np.float32)


def mse(a: np.ndarray, b: np.ndarray) -> float:
    """Returns the mean squared error. It is exact for 8-bit images, and takes a few rows at a time to bound memory."""
    bands = (a[i : i + 64].astype(np.float32) - b[i : i + 64] for i in range(0, len(a), 64))
    return sum(float(np.square(band).sum(dtype=np.float64)) for band in bands) / a.size


def ms_ssim(a: np.ndarray, b: np.ndarray) -> float:
    """Returns the MS-SSIM of two RGB images from 0 to 255, as `pytorch-msssim` defines it: the channels' mean."""
    if min(a.shape[:2]) < MS_SSIM_MIN_SIDE:
        raise MlicError(f"MS-SSIM needs sides of at least {MS_SSIM_MIN_SIDE} pixels, not {a.shape[1]}×{a.shape[0]}")
    return float(np.mean([_of_planes(*(x[..., i].astype(np.float32) / 255 for x in (a, b))) for i in range(3)]))


def _of_planes(a: np.ndarray, b: np.ndarray) -> float:
    product = 1.0
    for scale, weight in enumerate(_SCALE_WEIGHTS):
        u, v = a - 0.5, b - 0.5  # variances do not depend on the offset, and float32 cancels less around zero
        mean_u, mean_v = _blur(u), _blur(v)
        covariance = _blur(u * v) - mean_u * mean_v
        variances = _blur(u * u + v * v) - mean_u**2 - mean_v**2
        term = (2 * covariance + 0.03**2) / (variances + 0.03**2)
        if scale == len(_SCALE_WEIGHTS) - 1:
            mean_a, mean_b = mean_u + 0.5, mean_v + 0.5
            term *= (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
        product *= max(float(term.mean()), 0) ** weight
        a, b = _halve(a), _halve(b)
    return product


def _blur(x: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        x = np.einsum("...k,k", sliding_window_view(x, len(_WINDOW), axis), _WINDOW)
    return x


def _halve(x: np.ndarray) -> np.ndarray:
    """Takes 2×2 means. An odd side gains a leading zero that counts, as in PyTorch's pooling."""
    x = np.pad(x, [(side % 2, 0) for side in x.shape])
    x = x[::2] + x[1::2]
    return (x[:, ::2] + x[:, 1::2]) / 4
