"""The derived codec's series give, on every instruction set, the bits that release 3 gave in NumPy."""

import functools
import hashlib

import numpy as np
import pytest

from mlic_jax.derived import elementary, sums
from mlic_jax.engine import kernels

NAMES = "exp expm1 logistic tanh erf erfc log exp2 lgamma"
NOISE = hashlib.shake_128(b"series").digest(120_000)
ODD = np.float32([0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-45])
X = np.concatenate([np.frombuffer(NOISE, "<f4"), np.frombuffer(NOISE, "<i2") / np.float32(2000), ODD])


def digest():
    with np.errstate(all="ignore"):
        results = [getattr(elementary, name)(X) for name in NAMES.split()]
        results += [f(a, X[::-1]) for f in (elementary.power, elementary.igammac) for a in (X, np.float32([2 / 3]))]
        results += [sums._rounded(X[:90_000].reshape(-1, 4, 25), axis) for axis in (-1, -2)]
    return hashlib.sha256(b"".join(np.where(np.isnan(x), 7, x).tobytes() for x in results)).hexdigest()[:16]


@pytest.mark.parametrize("library", kernels.paths(), ids=lambda path: path.name.split("-")[2])
def test_the_series_never_change(library, monkeypatch):
    monkeypatch.setattr(kernels, "library", functools.cache(lambda: kernels.Library(library)))
    assert digest() == "65cdaa6032b9a8c7"


@pytest.mark.parametrize("library", kernels.paths(), ids=lambda path: path.name.split("-")[2])
def test_a_product_with_packed_weights_has_the_bits_of_blas(library, monkeypatch):
    monkeypatch.setattr(kernels, "library", functools.cache(lambda: kernels.Library(library)))
    random, numbers = np.random.default_rng(0), {"dimension_numbers": (((1,), (0,)), ((), ()))}
    for rows, depth, n in ((1, 1, 1), (7, 3, 17), (50, 511, 40), (101, 2304, 33)):
        a = (random.normal(size=(rows, depth)) * 2.0 ** random.integers(-60, 60, (rows, 1))).astype("f4")
        b = (random.normal(size=(depth, n)) * 2.0 ** random.integers(-60, 60, n)).astype("f4")
        a[3:4, 0] = b[0, 5:6] = np.inf
        with np.errstate(all="ignore"):
            wanted = sums.dot(a, b, **numbers).astype("f4")
            got = sums.dot(a, sums.constant(b.copy()), **numbers).astype("f4")
        np.testing.assert_array_equal(got, wanted)
