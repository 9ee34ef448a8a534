"""exp, log, erf and their kin on float32 arrays, with the same bits on every machine.

Each is built from IEEE 754's +, −, ×, ÷ and √, one NumPy call at a time so that none is fused. The common ones
work in float32, and the rest in float64. Files from `DerivedCodec` depend on every line: none may change.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy import ndarray

LN2 = 0.6931471805599453
_BLOCK = 1 << 15  # elements at a time, so that the work stays in the processor's cache. It changes no result
_ROUNDER = 1.5 * 2**23 + 127  # adding it leaves a whole number, as a biased exponent, in a float32's lowest bits
# Least-squares fits, within 2e-7 relative: of atanh(erf(x)) / x in x², and of exp(x²)·erfc(x) / t in t − ½.
_ERF = (1.4216475e-07, -5.672712e-06, 8.765708e-05, -0.0006198232, -0.00019180035, 0.10276905, 1.1283792)
_ERFC = (-0.06250419, 0.049975883, 0.096083805, -0.103342, -0.1719259, 0.1457607, 0.5589409, 0.68716073, 0.51079136)


def _in_blocks(function: Callable[..., ndarray], dtype: type) -> Callable[..., ndarray]:
    @functools.wraps(function)
    def run(*arguments: ndarray) -> ndarray:
        arrays = np.broadcast_arrays(*arguments) if len(arguments) > 1 else arguments
        flat, result = [x.reshape(-1) for x in arrays], np.empty(arrays[0].size, np.float32)
        for start in range(0, result.size, _BLOCK):
            block = slice(start, start + _BLOCK)
            result[block] = function(*(x[block].astype(dtype, copy=False) for x in flat))
        return result.reshape(arrays[0].shape)

    return run


_single, _double = (functools.partial(_in_blocks, dtype=dtype) for dtype in (np.float32, np.float64))


def _polynomial(coefficients: Sequence[float], x: ndarray) -> ndarray:
    """Horner's rule, from the highest power down."""
    total = x * coefficients[0]
    for coefficient in coefficients[1:-1]:
        total += coefficient
        total *= x
    total += coefficients[-1]
    return total


def _exp_parts(x: ndarray) -> tuple[ndarray, ndarray]:
    """p and s = 2ⁿ with exp(x) = (1 + p)·s, for x from −88 (where s is 0) to 89 (where it is infinite)."""
    n = x * (1 / LN2)
    n += _ROUNDER
    power = (n.view(np.int32) << 23).view(np.float32)
    n -= _ROUNDER
    rest = x - n * 0.693359375  # ln 2 in two parts, of which the first multiplies exactly
    n *= LN2 - 0.693359375
    rest -= n
    series = _polynomial((1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1), rest)
    series *= rest
    return series, power


@_single
def exp(x: ndarray) -> ndarray:
    series, power = _exp_parts(x.clip(-88, 89))
    series += 1
    series *= power
    return series


@_single
def expm1(x: ndarray) -> ndarray:
    series, power = _exp_parts(x.clip(-30, 89))
    return (series + (1 - 1 / power)) * power


@_single
def logistic(x: ndarray) -> ndarray:
    return 1 / (1 + exp(-x))


@_single
def tanh(x: ndarray) -> ndarray:
    grown, power = _exp_parts((x + x).clip(-20, 20))
    grown *= power
    power -= 1
    grown += power
    grown /= grown + 2
    return grown


@_single
def erf(x: ndarray) -> ndarray:
    x = x.clip(-4, 4)
    return tanh(x * _polynomial(_ERF, x * x))


@_single
def erfc(x: ndarray) -> ndarray:
    t = 2 / (2 + np.abs(x))
    tail = _polynomial(_ERFC, t - 0.5)
    tail *= t
    tail *= exp(-x * x)
    return np.abs((x < 0) * np.float32(2) - tail)


def _exp(x: ndarray) -> ndarray:
    x = x.clip(-200, 200)
    n = np.rint(x / LN2)
    return np.ldexp(_polynomial([1 / math.factorial(k) for k in range(9, -1, -1)], x - n * LN2), n.astype(np.int32))


def _twice_atanh(t: ndarray) -> ndarray:
    """For |t| up to 0.18."""
    return t * _polynomial([2 / k for k in range(13, 0, -2)], t * t)


def _log(x: ndarray) -> ndarray:
    fraction, power = np.frexp(x)
    small = fraction < math.sqrt(0.5)
    fraction += fraction * small
    result = _twice_atanh((fraction - 1) / (fraction + 1)) + (power - small) * LN2
    if (odd := ~((x > 0) & (x < np.inf))).any():
        result[odd] = np.select([x[odd] == 0, x[odd] > 0], [-np.inf, np.inf], np.nan)
    return result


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
    """Stirling's series at x + 8, and the reflection formula below 0."""
    z, product = np.where(x < 0, 1 - x, x), np.ones_like(x)
    for _ in range(8):
        z, product = z + 1, product * np.minimum(z, 1e30)
    series = _polynomial((-1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 1 / (z * z)) / z
    result = (z - 0.5) * _log(z) - z + 0.9189385332046728 + series - _log(product)
    return np.where(x < 0, _log(math.pi / np.abs(_sinpi(x))) - result, result) if (x < 0).any() else result


def _gamma_tails(a: ndarray, x: ndarray) -> tuple[ndarray, ndarray]:
    """The regularised incomplete gamma functions P and Q, for a up to 4,000: a series, or a continued fraction."""
    x = np.minimum(x, 1e30)
    log_gamma = _lgamma(a[:1]) if (a == a[:1]).all() else _lgamma(a)
    share, near = _exp(a * _log(x) - x - log_gamma), x < a + 2
    for terms, suits in ((20, a <= 2), (400, a > 2)):
        if (some := suits & near).any():
            shape, point, total = a[some], x[some], np.ones(some.sum())
            for k in range(terms, 0, -1):
                total = 1 + total * point / (shape + k)
            share[some] *= total / shape
        if (some := suits & ~near).any():
            shape, point, total = a[some], x[some] - a[some], np.zeros(some.sum())
            for k in range(terms, 0, -1):
                total = k * (shape - k) / (point + (2 * k + 1) + total)
            share[some] /= point + 1 + total
    share[(a > 4000) | (a < 0)] = np.nan
    return np.where(near, share, 1 - share), np.where(near, 1 - share, share)


def _sinh(x: ndarray) -> ndarray:
    return np.where(np.abs(x) < 0.01, x + x * x * x / 6, (_exp(x) - _exp(-x)) / 2)


def _asinh(x: ndarray) -> ndarray:
    return np.sign(x) * _log1p(np.abs(x) + x * x / (1 + np.sqrt(1 + x * x)))


log, log1p, power, lgamma, atan2, sinpi, sinh, asinh = map(
    _double, (_log, _log1p, _pow, _lgamma, _atan2, _sinpi, _sinh, _asinh)
)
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
