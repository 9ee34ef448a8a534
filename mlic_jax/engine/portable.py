"""Transcendental functions that give the same bits on every platform.

libm, NumPy and XLA each round `exp` and `erf` their own way. These use only IEEE 754 float64
addition, multiplication and division, one NumPy call each so that none is fused. Every table of
the file format comes from here: changing a line changes the format.
"""

import numpy as np
from numpy.typing import ArrayLike

LN2 = 0.6931471805599453
SQRT_TWO_PI = 2.5066282746310002


def exp(x: ArrayLike) -> np.ndarray:
    """Returns 2ⁿ times 14 terms of the Taylor series of the rest."""
    x = np.clip(np.asarray(x, np.float64), -700, 700)
    n = np.rint(x / LN2)
    rest, total = x - n * LN2, np.ones_like(x)
    for k in range(13, 0, -1):
        total = total * rest / k + 1
    return np.ldexp(total, n.astype(np.int32))


def log1p(x: ArrayLike) -> np.ndarray:
    """Returns ln(1 + x) for x in [0, 1], as 18 terms of 2·atanh(x / (2 + x))."""
    x = np.asarray(x, np.float64)
    t = x / (2 + x)
    square, total = t * t, np.zeros_like(t)
    for k in range(35, 0, -2):
        total = total * square + 1 / k
    return 2 * t * total


def sigmoid(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + exp(-x))


def tanh(x: np.ndarray) -> np.ndarray:
    return 2 * sigmoid(2 * x) - 1


def softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + log1p(exp(-np.abs(x)))


def normal_cdf(x: np.ndarray) -> np.ndarray:
    """Returns ½ + φ(x)·(x + x³/3 + x⁵/15 + …) to 100 terms, with x held within ±7."""
    x = np.clip(x, -7, 7)
    square, total = x * x, np.ones_like(x)
    for k in range(199, 1, -2):
        total = total * square / k + 1
    return 0.5 + exp(-square / 2) / SQRT_TWO_PI * x * total
