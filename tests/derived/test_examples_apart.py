"""Training is refused a pass whose examples see each other."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mlic_jax import MlicError, quantize
from mlic_jax import distributions as d
from mlic_jax.derived.codec import check_decodable
from tests.derived.models import Gated, Raster

MIXING = {
    "a mean": lambda z: z.mean(0),
    "a spread": lambda z: z / z.std(),
    "the first": lambda z: z[:1] + 0 * z,
    "a roll": lambda z: jnp.roll(z, 1, 0),
    "a reversal": lambda z: z[::-1],
    "a permutation": lambda z: z[np.roll(np.arange(len(z)), 1)],
    "a running sum": lambda z: z.cumsum(0),
    "a running log-sum": lambda z: lax.cumlogsumexp(z, 0),
    "a window": lambda z: nn.max_pool(z, (3, 1), padding="SAME"),
    "a convolution": lambda z: lax.conv(z[None, None, ..., 0], jnp.ones((1, 1, 3, 1)), (1, 1), "SAME")[0, 0, ..., None],
    "a shift": lambda z: lax.pad(z, 0.0, ((1, -1, 0), (0, 0, 0), (0, 0, 0))),
    "the largest first": lambda z: lax.top_k(z.T, len(z))[0].T,
    "the batch as channels": lambda z: lax.conv(z[None], jnp.ones((len(z), len(z), 1, 1)), (1, 1), "SAME")[0],
    "a fixed matrix": lambda z: jnp.tensordot(np.tri(len(z), dtype="f4"), z, 1),
    "attention": lambda z: jnp.einsum("bhc,ahc,ahd->bhd", z, z, z),
    "a scan along the batch": lambda z: lax.scan(lambda last, row: (row, last), jnp.zeros(z.shape[1:]), z)[1],
    "a mean inside a scan": lambda z: lax.scan(lambda c, _: (c - c.mean(0), None), z, length=2)[0],
}
ENLARGE = functools.partial(lax.conv_transpose, rhs=np.ones((2, 7, 7), "f4"), strides=(2,), padding="VALID")
APART = {
    "windows in the batch": lambda z: jax.nn.softmax(z.reshape(-1, 2, 7), 1).reshape(z.shape),
    "the batch second": lambda z: lax.scan(lambda c, r: (c + r, c), z[:, 0], z.swapaxes(0, 1))[1].swapaxes(0, 1),
    "vmap": jax.vmap(lambda z: z / z.std() + lax.cond(z.sum() > 0, jnp.sin, jnp.cos, z)),
    "map": lambda z: lax.map(lambda one: one - one.mean(), z),
    "a Python loop": lambda z: jnp.stack([one - one.mean() for one in z]),
    "indexes of its own": lambda z: z[jnp.arange(len(z))[:, None], z[..., 0].argsort(1)],
    "padding on one side": lambda z: jnp.pad(z, ((0, 0), (0, 2), (0, 0)), "edge")[:, 2:],
    "windows that end with each": lambda z: nn.max_pool(z.reshape(-1, 7), (2,), (2,)).repeat(2, 0).reshape(z.shape),
    "a pool": lambda z: nn.max_pool(z, (3,), padding="SAME"),
    "a convolution": lambda z: lax.conv(z, jnp.ones((4, 4, 3)), (1,), "SAME"),
    "zeros between tokens": lambda z: lax.pad(z.reshape(-1, 7), 0.0, ((0, 1, 1), (0, 0, 0))).reshape(-1, 8, 7)[:, :4],
    "tokens enlarged": lambda z: ENLARGE(z.reshape(1, -1, 7)).reshape(-1, 8, 7)[:, :4],
    "a padded batch": lambda z: jnp.pad(z, ((0, len(z)), (0, 0), (0, 0)))[: len(z)],
    "a kernel for each": jax.vmap(lambda z: lax.conv(z[None], z[:, None, :3].repeat(4, 1), (1,), "SAME")[0]),
    "a sort": lambda z: jnp.take_along_axis(z, z.argsort(1), 1) + z[:, ::-1],
}


def with_context(context):
    def forward(params, x, code):
        z = code(x / 2, d.Normal(0, 1))
        x_hat = code(x, d.Normal(context(z), 1))
        return x_hat, x_hat.mean()

    return forward


@pytest.mark.parametrize("name", MIXING)
def test_mixing_is_refused_with_its_line(name):
    with pytest.raises(MlicError, match=rf"apart.py:{MIXING[name].__code__.co_firstlineno}\b.*see each other"):
        check_decodable(with_context(MIXING[name]), None, (4, 7))


def test_a_spectrum_may_be_of_each_example_but_not_of_the_batch():
    def forward(axis, params, x, code):
        return jnp.fft.fft(code(x, d.Normal(0, 1)), axis=axis).real

    check_decodable(functools.partial(forward, 1), None, (4, 7))
    with pytest.raises(MlicError, match="see each other"):
        check_decodable(functools.partial(forward, 0), None, (4, 7))


@pytest.mark.parametrize("name", APART)
def test_examples_may_share_an_axis(name):
    check_decodable(with_context(APART[name]), None, (4, 7))


class Normalised(nn.Module):
    @nn.compact
    def __call__(self, x, code):
        return code(x - x.mean(0), d.Normal(0, 1))


def test_whole_models_are_told_apart():
    def check(model, shape):
        shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), jnp.zeros((1, *shape)), quantize))
        check_decodable(model.apply, shapes, shape)

    check(Gated(), (32, 32, 3))
    check(Raster(), (3, 5, 2))
    for model, complaint in ((Gated(leak=True), "a leak"), (Normalised(), "see each other")):
        with pytest.raises(MlicError, match=complaint):
            check(model, (32, 32, 3))


def test_mixing_of_what_is_given_is_refused_too():
    def forward(context, params, x, code, given):
        return code(x, d.Normal(context(given["last"]), 1))

    given = {"last": np.zeros((4, 7), "f4")}
    check_decodable(functools.partial(forward, jnp.sin), None, (4, 7), given=given)
    with pytest.raises(MlicError, match="see each other"):
        check_decodable(functools.partial(forward, MIXING["a mean"]), None, (4, 7), given=given)
