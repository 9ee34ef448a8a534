"""How far one picture is from another, in NumPy. `metrics.py` has the same in JAX, for training."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mlic_jax import ssim


def mse(a: np.ndarray, b: np.ndarray) -> float:
    """Returns the mean squared error. It is exact for 8-bit images, and takes a few rows at a time to bound memory."""
    bands = (a[i : i + 64].astype(np.float32) - b[i : i + 64] for i in range(0, len(a), 64))
    return sum(float(np.square(band).sum(dtype=np.float64)) for band in bands) / a.size


def ms_ssim(a: np.ndarray, b: np.ndarray) -> float:
    """Returns the MS-SSIM of two RGB images from 0 to 255, as `pytorch-msssim` defines it: the channels' mean."""
    ssim.check_sides(*a.shape[:2])
    return float(np.mean([_of_planes(*(x[..., i].astype(np.float32) / 255 for x in (a, b))) for i in range(3)]))


def _of_planes(a: np.ndarray, b: np.ndarray) -> float:
    terms = zip(ssim.term_maps(a, b, _blur, _halve), ssim.SCALE_WEIGHTS, strict=True)
    return math.prod(max(float(term.mean()), 0) ** weight for term, weight in terms)


def _blur(x: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        x = np.einsum("...k,k", sliding_window_view(x, len(ssim.WINDOW), axis), ssim.WINDOW)
    return x


def _halve(x: np.ndarray) -> np.ndarray:
    """Takes 2×2 means. An odd side gains a leading zero that counts, as in PyTorch's pooling."""
    x = np.pad(x, [(side % 2, 0) for side in x.shape])
    x = x[::2] + x[1::2]
    return (x[:, ::2] + x[:, 1::2]) / 4
