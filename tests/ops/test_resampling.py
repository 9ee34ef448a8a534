import jax
import numpy as np
import pytest

from mlic_jax.ops import resampling


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_doubling_spreads_each_value_over_a_window(size):
    random, pad = np.random.default_rng(size), (size - 1) // 2
    y, kernel = (random.normal(size=s).astype("f4") for s in ((2, 3, 4, 5), (size, size, 4, 5)))
    spread = np.zeros((2, 6 + 2 * pad, 8 + 2 * pad, 4))
    for i, j in np.ndindex(size, size):
        spread[:, i : i + 5 : 2, j : j + 7 : 2] += y @ kernel[i, j].T
    for double in (resampling.conv_up, resampling.plain_up):
        up = jax.jit(double)(y, kernel[::-1, ::-1].swapaxes(2, 3))
        np.testing.assert_allclose(up, spread[:, pad : pad + 6, pad : pad + 8], atol=1e-4)
