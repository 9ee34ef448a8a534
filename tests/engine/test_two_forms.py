"""Each exact primitive in NumPy against the same in JAX, bit for bit, on seeded cases from tiny to saturated."""

import jax
import numpy as np
import pytest

from mlic_jax.engine import exact, exact_numpy, primitives, products
from mlic_jax.engine.entropy import for_platform
from mlic_jax.engine.exact import LIMIT, ONE

SEEDS = range(60)


def values(random, *shape):
    """Of one random magnitude, or of many; sometimes with zeros, ties and both limits."""
    bits = random.choice([3, 12, 15, 18, 24, 28, 31]) if random.random() < 0.7 else random.integers(1, 32, shape)
    x = np.rint(random.uniform(-1, 1, shape) * 2.0**bits)
    if random.random() < 0.3:
        x = np.where(random.random(shape) < 0.2, random.choice([0, LIMIT, -LIMIT, ONE // 2, -ONE // 2], shape), x)
    return x.clip(-LIMIT, LIMIT).astype(np.int32)


def weights(random, *shape):
    scale = random.choice([0, 1e-12, 1e-3, 0.1, 0.1, 1, 1, 50, 1e6, 1e20], shape[-1] if random.random() < 0.3 else 1)
    return (random.normal(size=shape) * scale).astype(np.float32)


def assert_same(name, *arguments, in_jax=None):
    got = getattr(exact_numpy, name)(*arguments)
    assert isinstance(got, np.ndarray)
    np.testing.assert_array_equal(got, np.asarray(getattr(exact, name)(*(in_jax or arguments))), strict=True)


@pytest.mark.parametrize("name", ["gelu", "half_tanh", "exp", "log_magnitude"])
def test_functions(name):
    powers = np.outer([1, -1], 2 ** np.arange(30)).ravel()
    edges = np.add.outer(powers, [-ONE - 1, -ONE, -1, 0, 1]).ravel()
    spread = [values(np.random.default_rng(seed), 999) for seed in SEEDS]
    assert_same(name, np.concatenate([np.arange(-17 * ONE, 17 * ONE), edges, *spread]).astype(np.int32))


def test_add():
    for random in map(np.random.default_rng, SEEDS):
        assert_same("add", values(random, 99), values(random, 99))


@pytest.mark.parametrize("platform", ["int32", "int8"])
@pytest.mark.parametrize(
    "size, shape", [(1, (1, 3, 4, 70)), (3, (2, 5, 3, 64)), (3, (1, 60, 41, 2)), (5, (1, 2, 7, 65))]
)
def test_conv(size, shape, platform, monkeypatch):
    monkeypatch.setattr(products, "int8_is_fast", lambda platform: platform == "int8")
    for random in map(np.random.default_rng, SEEDS):
        x, kernel, bias = (
            values(random, *shape),
            exact.dense_weights(weights(random, size, size, shape[3], 5)),
            values(random, 5),
        )
        assert_same("conv", x, kernel, bias, in_jax=(x, for_platform(kernel, platform), bias))


def test_depthwise():
    for random in map(np.random.default_rng, SEEDS):
        assert_same(
            "depthwise",
            values(random, 2, 4, 5, 6),
            exact.channel_weights(weights(random, 3, 3, 1, 6)),
            values(random, 6),
        )


@pytest.mark.parametrize("width", [2, 32, 160])
def test_layer_norm(width):
    for random in map(np.random.default_rng, SEEDS):
        assert_same(
            "layer_norm",
            values(random, 1, 4, 5, width),
            exact.channel_weights(weights(random, width)),
            values(random, width),
        )


def test_strips_of_a_large_tile():
    shape = (1, 83, 75, 4)
    assert 3 * exact_numpy._STRIP < 83 * 75
    for random in map(np.random.default_rng, SEEDS[:10]):
        x, kernel, bias = values(random, *shape), exact.dense_weights(weights(random, 1, 1, 4, 4)), values(random, 4)
        assert_same("conv", x, kernel, bias, in_jax=(x, for_platform(kernel, "cpu"), bias))
        assert_same("layer_norm", x, exact.channel_weights(weights(random, 4)), bias)
        assert_same("exp", x)
        assert_same("log_magnitude", x)


@pytest.mark.parametrize("depth", [1, 16, 40])
def test_similarity(depth):
    for random in map(np.random.default_rng, SEEDS):
        assert_same("similarity", values(random, 3, 9, depth), values(random, 3, 7, depth), depth**-0.5)


@pytest.mark.parametrize("keys", [1, 25, exact.MAX_POSITIONS])
def test_attend(keys):
    for random in map(np.random.default_rng, SEEDS):
        where = random.random(keys) < random.choice([0, 0.5, 1])
        for mask in (None, where):
            assert_same("attend", values(random, 2, 3, keys), values(random, 2, keys, 4), mask)


def test_the_float_forms_agree():
    random = np.random.default_rng(0)
    x, bias = (3 * random.normal(size=shape).astype("f4") for shape in ((2, 37, 40, 6), 6))
    cases = [(name, x) for name in ("gelu", "sigmoid", "erfc", "exp", "signed_log", "differences")]
    cases += [("depthwise", x, random.normal(size=(3, 3, 1, 6)).astype("f4"), bias), ("layer_norm", x, bias, bias)]
    for size, stride in ((1, 1), (1, 2), (3, 1), (3, 2), (5, 1)):
        cases.append(("conv", x, random.normal(size=(size, size, 6, 6)).astype("f4") / 9, bias, stride))
    cases.append(("conv", np.tile(x, 11), random.normal(size=(3, 3, 66, 66)).astype("f4") / 200, bias.repeat(11)))
    for name, first, *rest in cases:
        function = getattr(primitives, name)
        got, wanted = function(first, *rest), jax.jit(lambda x, f=function, rest=rest: f(x, *rest))(first)
        assert isinstance(got, np.ndarray) and got.dtype == np.float32
        np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=1e-5, err_msg=name)
