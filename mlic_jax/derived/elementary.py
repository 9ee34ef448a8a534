"""exp, log, erf and their kin on float32 arrays, with the same bits on every machine.

Each is built from IEEE 754's +, −, ×, ÷ and √, of which none is fused. The common ones work in float32, and the rest
in float64. Those that cost the most time are in `engine/kernels/series.c`. Files from `DerivedCodec` depend on every
line: none may change.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy import ndarray

from mlic_jax.engine import kernels

LN2 = 0.6931471805599453
_BLOCK = 1 << 15  # elements at a time, so that the work stays in the processor's cache. It changes no result


def _single(which: int, x: ndarray) -> ndarray:
    result = np.empty(x.shape, np.float32)
    kernels.call("series_single", which, np.ascontiguousarray(x, np.float32), result)
    return result


exp, expm1, logistic, tanh, erf, erfc = (functools.partial(_single, which) for which in range(6))


def _exp_or_log(is_log: bool, x: ndarray) -> ndarray:
    result = np.empty(x.shape)
    kernels.call("series_double", is_log, np.ascontiguousarray(x), result)
    return result


_exp, _log = (functools.partial(_exp_or_log, is_log) for is_log in (False, True))


def _double(function: Callable[..., ndarray]) -> Callable[..., ndarray]:
    """Computes it in float64."""

    @functools.wraps(function)
    def run(*arguments: ndarray) -> ndarray:
        arrays = np.broadcast_arrays(*arguments) if len(arguments) > 1 else arguments
        flat = [x.reshape(-1) for x in arrays]
        result = np.empty(arrays[0].size, np.float32)
        for start in range(0, result.size, _BLOCK):
            block = slice(start, start + _BLOCK)
            result[block] = function(*(x[block].astype(np.float64) for x in flat))
        return result.reshape(arrays[0].shape)

    return run


def _polynomial(coefficients: Sequence[float], x: ndarray) -> ndarray:
    """Applies Horner's rule, from the highest power down."""
    total = x * coefficients[0]
    for coefficient in coefficients[1:-1]:
        total += coefficient
        total *= x
    total += coefficients[-1]
    return total


def _log1p(x: ndarray) -> ndarray:
    return np.where(np.abs(x) < 1e-5, x - x * x / 2, _log(1 + x))


def _pow(x: ndarray, y: ndarray) -> ndarray:
    size = np.where((y == 0) | (np.abs(x) == 1), 1, _exp(y * _log(np.abs(x))))
    if (x < 0).any():
        size *= np.select([x >= 0, y != np.floor(y), y / 2 != np.floor(y / 2)], [1, np.nan, -1], 1)
    return size


def _sinpi(x: ndarray) -> ndarray:
    n = np.rint(x)
    angle = (x - n) * math.pi
    sine = angle * _polynomial([(-1) ** (k // 2) / math.factorial(k) for k in range(15, 0, -2)], angle * angle)
    return np.where(n / 2 == np.floor(n / 2), sine, -sine)


def _atan2(y: ndarray, x: ndarray) -> ndarray:
    """Halves the angle in the first quadrant three times, and then sums the series."""
    across, up = np.minimum(np.abs(x), 1e100), np.minimum(np.abs(y), 1e100)
    for _ in range(3):
        across = across + np.sqrt(across * across + up * up)
    t = up / np.maximum(across, 1e-300)
    angle = 8 * t * _polynomial([(-1) ** (k // 2) / k for k in range(13, 0, -2)], t * t)
    return np.where(x < 0, math.pi - angle, angle) * np.where(y < 0, -1, 1)


def _lgamma(x: ndarray) -> ndarray:
    """Sums Stirling's series at x + 8, and applies the reflection formula below 0."""
    z, product = np.where(x < 0, 1 - x, x), np.ones_like(x)
    for _ in range(8):
        z, product = z + 1, product * np.minimum(z, 1e30)
    series = _polynomial((-1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 1 / (z * z)) / z
    result = (z - 0.5) * _log(z) - z + 0.9189385332046728 + series - _log(product)
    return np.where(x < 0, _log(math.pi / np.abs(_sinpi(x))) - result, result) if (x < 0).any() else result


def _gamma_tails(a: ndarray, x: ndarray) -> tuple[ndarray, ndarray]:
    """Returns the regularised incomplete gamma functions P and Q, for a ≤ 4,000, by series or continued fraction."""
    x = np.minimum(x, 1e30)
    log_gamma = _lgamma(a[:1]) if (a == a[:1]).all() else _lgamma(a)
    share = np.empty(len(x))
    kernels.call("series_gamma", a, x, np.broadcast_to(log_gamma, x.shape).copy(), share)
    near = x < a + 2
    share[(a > 4000) | (a < 0)] = np.nan
    return np.where(near, share, 1 - share), np.where(near, 1 - share, share)


def _sinh(x: ndarray) -> ndarray:
    return np.where(np.abs(x) < 0.01, x + x * x * x / 6, (_exp(x) - _exp(-x)) / 2)


def _asinh(x: ndarray) -> ndarray:
    return np.sign(x) * _log1p(np.abs(x) + x * x / (1 + np.sqrt(1 + x * x)))


log, log1p, power, lgamma = _double(_log), _double(_log1p), _double(_pow), _double(_lgamma)
atan2, sinpi, sinh, asinh = _double(_atan2), _double(_sinpi), _double(_sinh), _double(_asinh)
exp2 = _double(lambda x: _exp(x * LN2))
cbrt = _double(lambda x: np.sign(x) * _exp(_log(np.abs(x)) / 3))
cospi = _double(lambda x: _sinpi(x + 0.5))
sin = _double(lambda x: _sinpi(x / math.pi))
cos = _double(lambda x: _sinpi(x / math.pi + 0.5))
tan = _double(lambda x: _sinpi(x / math.pi) / _sinpi(x / math.pi + 0.5))
atan = _double(lambda x: _atan2(x, np.ones_like(x)))
asin = _double(lambda x: _atan2(x, np.sqrt(1 - x * x)))
acos = _double(lambda x: _atan2(np.sqrt(1 - x * x), x))
cosh = _double(lambda x: (_exp(x) + _exp(-x)) / 2)
acosh = _double(lambda x: _log(x + np.sqrt(x * x - 1)))
atanh = _double(lambda x: (_log1p(x) - _log1p(-x)) / 2)
igamma = _double(lambda a, x: _gamma_tails(a, x)[0])
igammac = _double(lambda a, x: _gamma_tails(a, x)[1])
