"""The formula of MS-SSIM (Wang, Simoncelli and Bovik, 2003), for NumPy and JAX alike.

metrics.py uses it to train, and images/fidelity.py to score without JAX.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mlic_jax.errors import MlicError

MS_SSIM_MIN_SIDE = 161  # the window must fit after four halvings
SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])
_GAUSSIAN = np.exp(-((np.arange(11) - 5) ** 2) / (2 * 1.5**2))
WINDOW = (_GAUSSIAN / _GAUSSIAN.sum()).astype(np.float32)


def check_sides(height: int, width: int) -> None:
    if min(height, width) < MS_SSIM_MIN_SIDE:
        raise MlicError(f"MS-SSIM needs sides of at least {MS_SSIM_MIN_SIDE} pixels, not {width}×{height}")


def term_maps(a: Any, b: Any, blur: Callable[[Any], Any], halve: Callable[[Any], Any]) -> Iterator[Any]:
    """Yields each scale's term at every position, for two images in [0, 1]. `blur` applies `WINDOW`."""
    for scale in range(len(SCALE_WEIGHTS)):
        u, v = a - 0.5, b - 0.5  # variances do not depend on the offset, and float32 cancels less around zero
        mean_u, mean_v = blur(u), blur(v)
        covariance = blur(u * v) - mean_u * mean_v
        variances = blur(u * u + v * v) - mean_u**2 - mean_v**2
        term = (2 * covariance + 0.03**2) / (variances + 0.03**2)
        if scale == len(SCALE_WEIGHTS) - 1:
            mean_a, mean_b = mean_u + 0.5, mean_v + 0.5
            term *= (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
        yield term
        a, b = halve(a), halve(b)
