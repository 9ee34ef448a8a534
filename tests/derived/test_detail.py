"""Bits by name, what is given, indexes, and a `code` that is wrapped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from mlic_jax import DerivedCodec, MlicError, estimate, raster
from mlic_jax import distributions as d

X = np.random.default_rng(0).normal(0, 3, (2, 4, 5, 3)).astype(np.float32)


def normal_bits(value, mean, scale):
    offset = np.abs(np.rint(value - mean))
    return -np.log2(stats.norm.sf(offset - 0.5, 0, scale) - stats.norm.sf(offset + 0.5, 0, scale))


def test_each_name_gets_its_bits_in_its_values_shape():
    def forward(params, x, code, given):
        def step(_, scale):
            return None, code(x, d.Normal(given["mean"], scale), name="y")

        lax.scan(step, None, jnp.array([3.0, 5.0]))
        code(x[..., :1], d.Normal(0, 3), name="uneven")
        code(x[..., 1:], d.Normal(0, 3), name="uneven")
        return code(x, d.Normal(0, 4))

    _, bits = jax.jit(lambda x: estimate(forward, {}, x, given={"mean": 0.25}, detail=True))(X)
    assert bits.keys() == {"y", "uneven", "unnamed"}
    np.testing.assert_allclose(bits["y"], normal_bits(X, 0.25, 3) + normal_bits(X, 0.25, 5), 1e-4)
    np.testing.assert_allclose(bits["uneven"], normal_bits(X, 0, 3).sum(-1, keepdims=True), 1e-4)
    np.testing.assert_allclose(bits["unnamed"], normal_bits(X, 0, 4).sum((1, 2, 3)), 1e-4)


@pytest.mark.parametrize("key", [None, 0])
def test_raster_takes_a_wrapped_code_and_numpy_arrays_and_gives_bits_by_position(key):
    scales = np.linspace(2, 6, X.size, dtype=np.float32).reshape(X.shape)

    def bits(wrap, weight):
        def forward(params, x, code):
            return raster(wrap(code), x, lambda e, s: d.Normal(weight * e[..., -3:], s), scales, name="y")

        return estimate(forward, {}, X, None if key is None else jax.random.key(key), detail=True)[1]["y"]

    def wrapped(code):
        return lambda *arguments, **options: code(*arguments, **options)

    run = jax.jit(bits, static_argnums=0)
    np.testing.assert_array_equal(run(wrapped, 0.5), run(lambda code: code, 0.5))
    if key is None:
        np.testing.assert_allclose(run(wrapped, 0.0), normal_bits(X, 0, scales), 1e-4)


def coded_indexes(logits, x, code):
    return code(x.astype(jnp.int32), d.Categorical(logits))


@pytest.mark.parametrize("shape", [(300,), (2000, 7)])
def test_indexes_cost_their_softmax_with_no_noise_and_are_coded_exactly(shape):
    random = np.random.default_rng(1)
    logits = random.normal(0, 2, shape).astype(np.float32)
    logits[..., 2] = -np.inf
    indexes = (logits + random.gumbel(size=(2000, shape[-1]))).argmax(-1)
    logs = np.broadcast_to(special.log_softmax(logits, -1), (2000, shape[-1]))
    wanted = -logs[np.arange(2000), indexes].sum() / np.log(2)
    x = indexes.astype(np.float32)

    def bits(logits):
        return estimate(coded_indexes, logits, x[None], jax.random.key(0))[1][0]

    value, gradient = jax.jit(jax.value_and_grad(bits))(logits)
    assert value == pytest.approx(wanted, 1e-5)
    assert np.isfinite(gradient).all() and np.abs(gradient).max() > 0
    coder = DerivedCodec(coded_indexes, logits)
    decoded = coder.decompress(data := coder.compress(x))
    assert decoded.dtype == np.int32 and np.array_equal(decoded, indexes)
    assert 8 * len(data) == pytest.approx(wanted, abs=8 * 64)
    with pytest.raises(MlicError, match=f"only the indexes 0 to {shape[-1] - 1}"):
        coder.compress(x + shape[-1])
