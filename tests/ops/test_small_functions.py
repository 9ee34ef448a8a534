import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from mlic_jax.engine import portable
from mlic_jax.ops import checkerboard, convolution, layers
from mlic_jax.ops.gradients import lower_bound, round_through

random = np.random.default_rng(0)


def test_rounding_is_half_to_even_with_gradient_one():
    x = jnp.array([-2.5, -0.5, 0.5, 1.5, 2.5, 0.7])
    assert round_through(x).tolist() == [-2, 0, 0, 2, 2, 1]
    assert jax.grad(lambda x: round_through(x).sum())(x).tolist() == [1] * 6


def test_floor_passes_only_gradients_that_would_raise_a_low_value():
    value, pull_back = jax.vjp(lambda x: lower_bound(x, 1.0), jnp.array([0.0, 0.0, 1.0, 2.0, 2.0]))
    assert value.tolist() == [1, 1, 1, 2, 2]
    assert pull_back(jnp.array([3.0, -3.0, 3.0, 3.0, -3.0]))[0].tolist() == [0, -3, 3, 3, -3]


@pytest.mark.parametrize("shape", [(4, 6), (3, 5), (1, 1)])
def test_the_two_halves_pack_and_unpack(shape):
    x = 1 + np.arange(np.prod(shape)).reshape(1, *shape, 1)
    anchors, rest = (checkerboard.take(x, half) for half in (checkerboard.ANCHORS, checkerboard.NONANCHORS))
    assert anchors[anchors > 0].tolist() == [x[0, i, j, 0] for i, j in np.ndindex(shape) if (i + j) % 2]
    assert (checkerboard.put(rest, 0, shape[1], checkerboard.put(anchors, 1, shape[1])) == x).all()


@pytest.mark.parametrize(
    "ours, theirs, low, high",
    [
        (portable.exp, np.exp, -30, 5),
        (portable.log1p, np.log1p, 0, 1),
        (portable.tanh, np.tanh, -20, 20),
        (portable.softplus, lambda x: np.logaddexp(0, x), -40, 40),
        (portable.normal_cdf, special.ndtr, -7, 7),
    ],
)
def test_portable_functions_match_the_libraries(ours, theirs, low, high):
    x = np.linspace(low, high, 1001)
    np.testing.assert_allclose(ours(x), theirs(x), rtol=1e-12, atol=1e-13)


def test_fast_depthwise_equals_the_grouped_convolution():
    x, kernel = random.normal(size=(2, 5, 7, 6)).astype("f4"), random.normal(size=(3, 3, 1, 6)).astype("f4")
    np.testing.assert_allclose(convolution.depthwise(x, kernel), convolution.plain_conv(x, kernel, groups=6), atol=1e-5)


@pytest.mark.parametrize("size, stride, shape", [(1, 1, (5, 7)), (1, 2, (5, 7)), (3, 1, (70, 61)), (3, 2, (70, 61))])
def test_fast_convolutions_equal_the_plain_one_with_their_gradients(size, stride, shape):
    x = random.normal(size=(2, *shape, 128)).astype("f4")
    kernel = random.normal(size=(size, size, 128, 130)).astype("f4") / (size * 128**0.5)

    def outputs(conv):
        gradients = jax.grad(lambda x, kernel: jnp.sin(conv(x, kernel, stride)).mean(), (0, 1))
        return jax.jit(lambda x, kernel: (conv(x, kernel, stride), *gradients(x, kernel)))(x, kernel)

    for fast, plain in zip(outputs(convolution.conv), outputs(convolution.plain_conv), strict=True):
        np.testing.assert_allclose(fast, plain, atol=2e-5 * np.abs(plain).max())


@pytest.mark.parametrize(
    "layer, shape",
    [(layers.conv, (1, 1, 3, 3)), (layers.conv, (3, 3, 3, 3)), (layers.depthwise, (3, 3, 1, 3))],
)
def test_bfloat16_gradients_add_up_over_many_positions(layer, shape):
    def total(kernel, bias):
        return layer(jnp.ones((1, 50, 60, 3)), kernel.astype(jnp.bfloat16), bias).astype(jnp.float32).sum()

    kernel, bias = jax.jit(jax.grad(total, (0, 1)))(jnp.ones(shape), jnp.zeros(3))
    np.testing.assert_allclose(bias, 3000, rtol=0.01)
    np.testing.assert_allclose(kernel[shape[0] // 2, shape[1] // 2], 3000, rtol=0.01)
