import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mlic_jax
from mlic_jax import distributions as d
from tests.derived.models import drawn
from tests.helpers import run


@dataclasses.dataclass
class Cauchy:
    mean: float
    scale: float

    def cdf(self, x):
        return 0.5 + jnp.arctan((x - self.mean) / self.scale) / np.pi


LAWS = {
    "normal": (d.Normal, stats.norm),
    "logistic": (d.Logistic, stats.logistic),
    "laplace": (d.Laplace, stats.laplace),
    **{
        f"generalized {shape}": (
            lambda mean, scale, shape=shape: d.GeneralizedNormal(mean, scale, shape),
            lambda mean, scale, shape=shape: stats.gennorm(shape, mean, scale),
        )
        for shape in (0.6, 1.5, 4)
    },
}


def bits_of(distribution, x, key=None):
    return jax.jit(lambda x: mlic_jax.estimate(lambda _, x, code: code(x, distribution), None, x, key)[1])(x)


def true_mass(law, x):
    return np.where(x > law.median(), law.sf(x - 0.5) - law.sf(x + 0.5), law.cdf(x + 0.5) - law.cdf(x - 0.5))


@pytest.mark.parametrize("name", LAWS)
def test_bits_and_cdfs_are_scipys_far_into_the_tails(name):
    steps, scale = (
        x.ravel()
        for x in np.meshgrid(
            [0, 1, -1, 2, -3, 5, 9, -8, 13, 21, -40, 150, -1000], [0.05, 0.11, 0.3, 1, 2.2, 4.4, 30, 256]
        )
    )
    (ours, theirs), x = (make(0.25, scale) for make in LAWS[name]), steps + 0.25
    wanted = -np.log2(np.maximum(true_mass(theirs, x), 1e-9))
    assert ((wanted > 20) & (wanted < 29)).any()
    np.testing.assert_allclose(bits_of(ours, x), wanted, atol=2e-3)
    np.testing.assert_allclose(jax.jit(ours.cdf)(x), theirs.cdf(x), 2e-4, 1e-30)


def test_a_mixture_rounds_to_whole_numbers_and_is_right_in_both_tails():
    x, logits, means, scales = (
        np.arange(-30.3, 30),
        np.array([1.0, -2, 0]),
        np.array([-3, 0.4, 9]),
        np.array([1, 0.2, 3]),
    )
    masses = true_mass(stats.norm(means, scales), np.round(x)[:, None]) @ special.softmax(logits)
    mixture = d.Mixture(logits, d.Normal(means, scales))
    np.testing.assert_allclose(bits_of(mixture, x), -np.log2(np.maximum(masses, 1e-9)), atol=1e-3)
    np.testing.assert_array_equal(mlic_jax.quantize(x, mixture), np.round(x))


@pytest.mark.parametrize("scale", [0.05, 0.4, 6, 3000])
@pytest.mark.parametrize("name", [*LAWS, "own", "mixture", "own mixture"])
def test_a_file_is_as_large_as_scipy_says(name, scale):
    ours, theirs = LAWS.get(name, (Cauchy, stats.cauchy) if "own" in name else LAWS["logistic"])
    random = np.random.default_rng(0)
    means = scale * np.array([-3.0, 0.3] if "mixture" in name else [0.3])
    x = theirs(random.choice(means, 20_000), scale).rvs(random_state=random).clip(-1e6, 1e6).astype("f4")
    distribution = d.Mixture(np.zeros(2), ours(means, scale)) if "mixture" in name else ours(means[0], scale)
    coder = mlic_jax.DerivedCodec(lambda _, x, code: code(x, distribution), None)
    x_hat = coder.decompress(data := coder.compress(x))
    np.testing.assert_array_equal(x_hat, np.round(x - np.float32(distribution.mean)) + np.float32(distribution.mean))
    ideal = -np.log2(true_mass(theirs(means, scale), x_hat[:, None].astype(float)).mean(1)).sum() / 8
    assert len(data) - 28 == pytest.approx(ideal, rel=0.002, abs=4)


def test_values_far_outside_a_distribution_are_escaped():
    x = np.array([0, 1, -7, 1e3, -3e4, 2**24, -(2**29), 0], "f4")
    for distribution in (d.Normal(0, 0.11), d.Laplace(0, -5.0), d.Mixture(np.zeros(1), d.Normal(np.ones(1), 1e-9))):
        coder = mlic_jax.DerivedCodec(lambda _, x, code, distribution=distribution: code(x, distribution), None)
        np.testing.assert_array_equal(coder.decompress(data := coder.compress(x)), x)
        assert len(data) < 19 + 40


@pytest.mark.slow
def test_factorized_sums_to_one_learns_its_median_and_codes_at_its_estimate():
    prior, z = (
        d.Factorized(3),
        np.random.default_rng(0).normal([7.3, -4, 0.5], [2, 0.6, 0.01], (1, 3000, 3)).astype("f4"),
    )

    def forward(variables, z, code):
        return code(z, prior.bind(variables))

    @jax.jit
    def trained(variables):
        import optax

        def step(state, key):
            gradient = jax.grad(lambda v: mlic_jax.estimate(forward, v, z[:, :64], key)[1].mean())(state[0])
            updates, moments = optax.adam(0.04).update(gradient, state[1])
            return (optax.apply_updates(state[0], updates), moments), None

        return jax.lax.scan(step, (variables, optax.adam(1).init(variables)), jax.random.split(jax.random.key(0), 700))[
            0
        ][0]

    variables = trained(drawn(prior.init))
    np.testing.assert_allclose(variables["params"]["medians"], [7.3, -4, 0.5], atol=0.5)
    grid = np.arange(-200.0, 200)[:, None].repeat(3, 1)
    np.testing.assert_allclose(jax.jit(lambda v: d.mass(prior.bind(v), grid).sum(0))(variables), 1, atol=1e-4)
    bits = jax.jit(lambda v: mlic_jax.estimate(forward, v, z)[1][0])(variables)
    assert len(mlic_jax.DerivedCodec(forward, variables).compress(z[0])) - 28 == pytest.approx(
        float(bits) / 8, rel=0.002
    )
    assert bits / 3000 < 3.05 + 1.45 + 0.4  # the two wide channels' entropies, and little for the constant one


@pytest.mark.parametrize("name", ["normal", "logistic", "laplace", "generalized"])
def test_gradients_are_finite_at_the_mean_in_the_tails_and_below_the_smallest_scale(name):
    x = np.array([[0, 0.5, -0.5, 3, 1e4]], "f4")

    def bits(mean, scale, shape):
        law = d.GeneralizedNormal(mean, scale, shape) if name == "generalized" else LAWS[name][0](mean, scale)
        return -jnp.log(d.mass(law, x) + 1e-9).sum()

    gradients = jax.jit(jax.vmap(jax.grad(bits, (0, 1, 2)), (None, 0, None)))(0.0, np.array([-1, 0, 1e-3, 2, 1e4]), 1.5)
    assert np.isfinite(gradients).all()
    assert gradients[1][3] == pytest.approx(float(bits(0, 2.01, 1.5) - bits(0, 1.99, 1.5)) / 0.02, abs=0.01)


def test_they_are_light_to_import():
    script = "import sys, mlic_jax as m; m.distributions, m.estimate, m.quantize, m.raster, m.DerivedCodec;"
    loaded = run("-c", script + "print(*sys.modules)").stdout.decode().split()
    assert "jax" in loaded and not {"orbax", "grain", "matplotlib", "PIL"} & set(loaded)
