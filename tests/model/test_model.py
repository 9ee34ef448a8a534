import functools

import flax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mlic_jax import MEM, MLIC, MlicError, ModelConfig
from mlic_jax.model.families import PAPER
from mlic_jax.model.layers import GDN, LayerNorm
from mlic_jax.model.mlic import uniform_noise
from mlic_jax.model.priors import FactorizedPrior, conditional_bits, find_medians, prior_logits
from mlic_jax.ops import checkerboard
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import flatten
from tests.helpers import SMALL, photo


@pytest.mark.parametrize("which", ["small_codec", pytest.param("codec", marks=pytest.mark.slow)])
def test_nothing_undecoded_leaks_into_a_context(which, request, random):
    codec = request.getfixturevalue(which)
    config = codec.config
    y = 3 * random.normal(size=(1, 5, 6, config.latent_channels)).astype("f4")
    hyper = random.normal(size=(1, 5, 6, 2 * config.channels + 3 if which == "codec" else 16)).astype("f4")
    apply = jax.jit(functools.partial(MEM(config).apply, {"params": codec.params["mem"]}))
    order = 2 * np.repeat(np.arange(len(config.slices)), config.slices) + checkerboard.mask(5, 6, 0)  # of the passes
    before = apply(y, hyper)
    for now in range(order.max() + 1):
        after = apply(y + 7 * (order >= now), hyper)
        for a, b in ((before.means, after.means), (before.scales, after.scales)):
            changed = np.asarray(a != b)[0]
            assert not changed[order <= now].any()
            assert now == order.max() or changed[order == now + 1].any()


@pytest.mark.slow
def test_apply_works_under_vmap_pmap_and_grad(small_codec):
    x = np.stack([photo(40, 72), photo(40, 72)[::-1]]) / np.float32(255)
    apply = functools.partial(MLIC(SMALL).apply, {"params": small_codec.params})
    whole = jax.jit(apply)(x)
    assert whole.x_hat.shape == x.shape and whole.y_bits.shape == (2, 3, 5, 8) and whole.z_bits.shape == (2, 1, 2, 8)
    mapped = jax.pmap(jax.vmap(lambda x: apply(x).x_hat))(x[None, :, None])
    np.testing.assert_allclose(mapped[0, :, 0], whole.x_hat, atol=1e-4)
    gradient = jax.jit(jax.grad(lambda x: apply(x).x_hat.sum()))(x)
    assert np.isfinite(gradient).all() and np.abs(gradient).max() > 0


def test_apply_says_what_it_expects(small_codec):
    apply = functools.partial(MLIC(SMALL).apply, {"params": small_codec.params})
    with pytest.raises(MlicError, match="fixed rate"):
        apply(np.zeros((1, 64, 64, 3), "f4"), quality=3)
    for bad in (np.zeros((1, 64, 64, 3), "u1"), np.zeros((1, 3, 64, 64), "f4"), np.zeros((64, 64, 3), "f4")):
        with pytest.raises(MlicError, match="float images"):
            apply(bad)


@pytest.mark.slow
def test_initial_values_follow_the_recipe():
    params = flatten(architecture_of(SMALL).initial_params(jax.random.key(0)))
    assert np.abs(params["g_a/block1/conv1/kernel"]).max() == pytest.approx(72**-0.5, rel=0.02)
    np.testing.assert_allclose(params["g_a/block0/gdn/gamma"] ** 2, 0.1 * np.eye(8), atol=1e-7)
    np.testing.assert_allclose(jax.nn.softplus(params["prior/matrix1"]), 10**-0.2 / 3, rtol=1e-6)


def test_gdn_floors_its_parameters_and_removes_the_pedestal():
    x = np.array([3.0, 1e5], "f4").reshape(1, 1, 1, 2)
    params = {"params": {"beta": np.array([-1, 2], "f4"), "gamma": np.array([[0, -5], [0.5, 0]], "f4")}}
    norms = np.sqrt([1e-6, 4 + 0.25 * 9])
    np.testing.assert_allclose(GDN().apply(params, x), x / norms, rtol=1e-5)
    np.testing.assert_allclose(GDN(inverse=True).apply(params, x), x * norms, rtol=1e-5)


def test_layer_norm_has_pytorchs_epsilon():
    got = LayerNorm().apply({"params": {"scale": np.ones(2), "bias": np.zeros(2)}}, jnp.array([1e-3, -1e-3]))
    assert got[0] == pytest.approx(1e-3 / np.sqrt(1e-6 + 1e-5), rel=1e-5)


@pytest.mark.parametrize("name, law", [("normal", stats.norm()), ("logistic", stats.logistic(scale=0.4))])
def test_bits_are_right_in_far_tails_and_at_large_scales(name, law):
    offset, scale = np.meshgrid([0, 1, -3, 5, 40, -1000], [-1, 0.05, 0.3, 1, 4.4, 30, 256])
    s = np.maximum(scale, 0.11)
    wanted = -np.log2(np.maximum(law.sf((abs(offset) - 0.5) / s) - law.sf((abs(offset) + 0.5) / s), 1e-9))
    np.testing.assert_allclose(conditional_bits(offset.astype("f4"), scale.astype("f4"), name), wanted, atol=1e-3)


def test_the_prior_sums_to_one_and_its_median_is_found(small_codec):
    params = small_codec.params["prior"]
    z = np.arange(-300, 301, dtype="f4")[:, None].repeat(8, 1)
    _, bits = jax.jit(FactorizedPrior(PAPER.prior_spread).apply)({"params": params}, z)
    np.testing.assert_allclose(np.exp2(-bits).sum(axis=0), 1, atol=1e-4)
    np.testing.assert_allclose(prior_logits(params, find_medians(params)), 0, atol=2e-2)


def test_a_config_built_in_python_is_checked_as_one_from_a_file_is():
    loose = ModelConfig(lambdas=[1], slices=np.full(10, 32), channels=np.int64(192))
    assert repr(loose) == repr(ModelConfig(lambdas=(1.0,))) and hash(loose) == hash(ModelConfig(lambdas=(1.0,)))
    for key, value in {"local_context": "atention", "layout": 2022, "depth_rb": "false", "lambdas": 0.01}.items():
        with pytest.raises(MlicError, match=f"model.{key} must be"):
            ModelConfig(**{key: value})


def test_weights_are_never_invented_and_a_map_is_no_quality(small_codec, codec):
    x, some = np.zeros((1, 96, 96, 3), "f4"), {name: part for name, part in small_codec.params.items() if name != "g_s"}
    for call in (lambda: MLIC(SMALL).init({}, x), lambda: MLIC(SMALL).apply({"params": some}, x, mutable=True)):
        with pytest.raises(flax.errors.InvalidRngError):
            jax.eval_shape(call)
    for quality in (np.full((6, 6), 4.0), np.full((1, 6, 6, 1), 4.0), [3, 4]):
        with pytest.raises(MlicError, match="one for each of the 1 images"):
            jax.eval_shape(functools.partial(MLIC(codec.config).apply, {"params": codec.params}, x, quality=quality))


def test_noise_is_drawn_flat_and_is_what_jax_draws_in_that_shape():
    keys, like = jax.random.split(jax.random.key(0), 2), np.zeros((2, 8, 8, 12), np.float32)
    noise = jax.jit(lambda keys: uniform_noise(keys, like, 1))
    expected = jax.random.uniform(jax.random.fold_in(keys[1], 1), (8, 8, 12), minval=-0.5, maxval=0.5)
    np.testing.assert_array_equal(noise(keys)[1], expected)
    assert "8x12xui32" not in noise.lower(keys).as_text()  # random bits of that shape stall XLA's CPU compiler
