"""Matrix products of integers within ±2¹³, as one int32 product or as three int8 ones. Both give the same bits."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Matrix = Array | tuple[Array, Array, Array]


@functools.cache
def int8_is_fast(platform: str) -> bool:
    """Returns true on accelerators and on CPUs with 8-bit dot products. Elsewhere int32 is the fastest."""
    if platform != "cpu":
        return True
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        return jax.__version_info__ >= (0, 12) and "avx512_vnni" in file.read(1 << 14)
    return False


def _digits(x: Array | np.ndarray) -> tuple[Array, Array, Array]:
    """Splits x into 128·high + low, with both within ±64. Returns those two and their sum."""
    high = (x + 64) >> 7
    low = x - (high << 7)
    return high.astype(np.int8), low.astype(np.int8), (high + low).astype(np.int8)


def prepare(matrix: np.ndarray, platform: str) -> Any:
    """Returns weights [..., in, out], in the form that the platform multiplies faster."""
    return _digits(matrix) if int8_is_fast(platform) and matrix.shape[-2] >= 64 else matrix.astype(np.int32)


def multiply(rows: Array, matrix: Matrix) -> Array:
    if not isinstance(matrix, tuple):
        return rows @ matrix
    # Karatsuba's method. A partial sum may wrap around, which does not change the total.
    high, low, both = map(functools.partial(jnp.matmul, preferred_element_type=jnp.int32), _digits(rows), matrix)
    return (high << 14) + ((both - high - low) << 7) + low
