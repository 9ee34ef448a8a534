"""NumPy forms of the float layers where most of the time goes. They work in blocks that fit the processor's cache."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mlic_jax.engine import threads
from mlic_jax.ops import winograd

_BLOCK = 1 << 15  # elements
_PATCHES = 1 << 19  # elements of a convolution's input patches
# atanh(erf(x / √2)) / x as a polynomial in x², fitted up to x = 6. GELU is then within 2e-7 · max(1, |x|).
_GELU = np.array(
    [1.74035407e-09, -1.31629275e-07, 3.95543671e-06, -5.52428921e-05, -3.28029900e-05, 3.63333952e-02, 7.97884777e-01],
    np.float32,
)


def padded(x: np.ndarray, reach: int) -> np.ndarray:
    """With zeros all round. np.pad takes longer to decide how than to do it."""
    batch, height, width, channels = x.shape
    result = np.zeros((batch, height + 2 * reach, width + 2 * reach, channels), x.dtype)
    result[:, reach : reach + height, reach : reach + width] = x
    return result


def conv(x: np.ndarray, kernel: np.ndarray, bias: np.ndarray, stride: int = 1) -> np.ndarray:
    """As a matrix product with the patches of a few rows at a time."""
    size, matrix = len(kernel), kernel.reshape(-1, kernel.shape[-1])
    if size == 1:
        x = x[:, ::stride, ::stride]
        result = (x.reshape(-1, len(matrix)) @ matrix).reshape(*x.shape[:-1], -1)
        return np.add(result, bias, out=result)
    if size == 3 and stride == 1 and min(kernel.shape[2:]) >= 64 and x.shape[1] * x.shape[2] >= 1024:
        return winograd.conv3x3_in_numpy(x, kernel, bias)
    patches = sliding_window_view(padded(x, size // 2), (size, size), (1, 2))[:, ::stride, ::stride]
    patches = patches.transpose(0, 1, 2, 4, 5, 3)
    batch, height, width = patches.shape[:3]
    result = np.empty((batch, height * width, len(bias)), np.float32)
    rows = max(_PATCHES // len(matrix), 1024) // width + 1

    def fill(place: tuple[int, int]) -> None:
        image, top = place
        strip = result[image, top * width : (top + rows) * width]
        np.matmul(patches[image, top : top + rows].reshape(-1, len(matrix)), matrix, out=strip)
        strip += bias

    threads.for_each(fill, itertools.product(range(batch), range(0, height, rows)))
    return result.reshape(batch, height, width, -1)


def depthwise(x: np.ndarray, kernel: np.ndarray, bias: np.ndarray) -> np.ndarray:
    patches = sliding_window_view(padded(x, len(kernel) // 2), kernel.shape[:2], (1, 2))
    return np.einsum("bhwcij,ijc->bhwc", patches, kernel[:, :, 0]) + bias


def gelu(x: np.ndarray) -> np.ndarray:
    """NumPy has no erf, and SciPy's is several times slower than this."""
    flat, result = x.reshape(-1), np.empty(x.size, x.dtype)
    for start in range(0, x.size, _BLOCK):
        part, t = flat[start : start + _BLOCK], result[start : start + _BLOCK]
        square = np.minimum(np.square(part), np.float32(36))
        np.multiply(square, _GELU[0], out=t)
        for coefficient in _GELU[1:-1]:
            t += coefficient
            t *= square
        t += _GELU[-1]
        t *= part
        np.tanh(t, out=t)
        t += 1
        t *= part
        t *= 0.5
    return result.reshape(x.shape)


def sigmoid(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        t = np.exp(-x)
    t += 1
    return np.reciprocal(t, out=t)


def erfc(x: np.ndarray) -> np.ndarray:
    from scipy import special  # slow to import, and only estimates of the rate need it

    return special.erfc(x)


def attend(logits: np.ndarray, values: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
    if where is not None:
        logits, values = logits[..., where], values[..., where, :]
    weights = np.exp(logits - logits.max(-1, keepdims=True, initial=-np.inf), dtype=values.dtype)
    return weights @ values / np.maximum(weights.sum(-1, keepdims=True), 1)
