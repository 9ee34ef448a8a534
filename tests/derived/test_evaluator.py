"""Each rule of the reproducible evaluator against JAX's own, and the functions against SciPy."""

import contextlib
import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from mlic_jax.derived import elementary, evaluator, sums
from mlic_jax.runtime import jaxprs

X = np.random.default_rng(0).normal(size=(2, 6, 7, 4)).astype("f4")
PLACES = np.array([[3, 0, 3], [-1, 9, 2]])
UNARY = """abs negative sign floor ceil round square exp exp2 expm1 tanh sin cos tan arctan sinh cosh arcsinh cbrt
    isfinite signbit sum prod max min argmax argmin mean var median cumsum cumprod sort argsort flip tril"""
NN = """celu elu gelu glu hard_sigmoid hard_silu hard_tanh leaky_relu log_sigmoid log_softmax logsumexp mish relu relu6
    selu sigmoid silu soft_sign softmax softplus sparse_plus sparse_sigmoid squareplus standardize"""


def whole(x):
    return (x * 4).astype(jnp.int32)


def conv(strides=(1, 1), padding="SAME", shape=(3, 2, 4, 6), **options):
    kernel = np.random.default_rng(1).normal(size=shape).astype("f4")
    options = {"dimension_numbers": ("NHWC", "HWIO", "NHWC")} | options
    return lambda x: lax.conv_general_dilated(x, kernel, strides, padding, **options)


def layer(module, *rest, **options):
    def run(x):
        random, like = np.random.default_rng(0), jax.ShapeDtypeStruct(x.shape, x.dtype)
        shapes = jax.eval_shape(lambda x: module.init(jax.random.key(0), x, *rest, **options), like)
        variables = jax.tree.map(lambda s: random.uniform(0.1, 0.6, s.shape).astype(s.dtype), shapes)
        return module.apply(variables, x, *rest, **options)

    return run


GROUPS = {
    "jnp": [getattr(jnp, name) for name in UNARY.split()],
    "jax.nn": [
        *(getattr(jax.nn, name) for name in NN.split()),
        lambda x: (jax.nn.gelu(x, False), jax.nn.one_hot(whole(x), 3), jax.nn.logmeanexp(x), jax.nn.log1mexp(abs(x))),
        lambda x: jax.nn.dot_product_attention(x, x[::-1], x, is_causal=True),
    ],
    "elementwise": [
        lambda x: [f(x) for f in (jnp.log, jnp.log2, jnp.log10, jnp.log1p, jnp.sqrt, lax.rsqrt, lax.erf, lax.erfc)],
        lambda x: [f(x) for f in (jnp.arcsin, jnp.arccos, jnp.arctanh, jnp.arccosh, lax.lgamma)],
        lambda x: (x**3, x**-2, x**0, abs(x) ** x, x ** jnp.round(x), jnp.arctan2(x, x[::-1]), x % 0.7, x // 0.7),
        lambda x: (lax.round(whole(x) / 2), jnp.round(whole(x) / 2), lax.clamp(-0.5, x, 1.0), (x * 1e10).astype("i4")),
        lambda x: (whole(x) // 3, whole(x) % 3, lax.div(whole(x), whole(x[::-1])), lax.rem(whole(x), whole(x[::-1]))),
        lambda x: (whole(x) << 2, whole(x) >> 1, lax.shift_right_logical(whole(x), 28), ~whole(x) & 5 | 8 ^ whole(x)),
        lambda x: ((x > 0).any(1), (x > -2).all((0, 2)), lax.cummax(x, 1, reverse=True), lax.cummin(x, 2)),
        lambda x: (lax.cumlogsumexp(30 * x, 1), lax.cumlogsumexp(jnp.where(x > 0, x, -jnp.inf), 2, reverse=True)),
        lambda x: (lax.igamma(abs(x) * 3, abs(x[::-1]) * 4), lax.igammac(abs(x), abs(x[::-1]) * 4)),
        lambda x: (x.astype(jnp.bfloat16), jnp.frexp(x), jnp.copysign(1.0, x), jnp.nan_to_num(jnp.log(x))),
    ],
    "products": [
        lambda x: (jnp.einsum("bhwc,bhvc->bwvh", x, x), jnp.einsum("bhwc,bhwd->dc", x, x), x[0, 0, 0] @ x[0, 0, 1]),
        lambda x: (jnp.outer(x[0, 0], x[1, 0]), whole(x) @ whole(x).mT, jnp.convolve(x.ravel(), x[0, 0, 0])),
        conv(),
        conv((2, 3), "VALID"),
        conv((2, 1), ((3, -1), (0, 4)), rhs_dilation=(2, 3)),
        conv((2, 3), ((2, 2), (1, 3)), lhs_dilation=(3, 2)),
        conv((2, 2), ((2, 2), (1, 3)), lhs_dilation=(4, 2), rhs_dilation=(2, 1)),
        conv(shape=(3, 3, 2, 6), feature_group_count=2),
        conv((2, 1), shape=(3, 3, 1, 8), feature_group_count=4),
        conv(batch_group_count=2),
        conv(shape=(5, 6, 9, 3), dimension_numbers=("NCHW", "OIHW", "HNWC")),
        conv(shape=(3, 3, 4, 5)),
    ],
    "indexing": [
        lambda x: (x[::-1, 1:5:2, None, ..., -1], x[:, PLACES % 6], x[:, PLACES % 6, :, PLACES % 4], jnp.roll(x, 2, 1)),
        lambda x: [jnp.take(x, PLACES, 1, mode=mode) for mode in ("fill", "clip", "wrap")],
        lambda x: (jnp.take_along_axis(x, x.argsort(2), 2), jax.vmap(lambda a, i: a[i])(x, PLACES % 6)),
        lambda x: [
            getattr(x.at[:, PLACES], how)(x[:, :2, None]) for how in ("add", "subtract", "multiply", "min", "max")
        ],
        lambda x: (x.at[0, 1::2].set(7), x.at[:, PLACES[0]].apply(jnp.tanh), x.at[:, PLACES[1]].set(1, mode="clip")),
        lambda x: jax.vmap(lambda a, i: a.at[i].add(1))(x, PLACES),
        lambda x: (lax.dynamic_slice(x, (0, 5, whole(x)[0, 0, 0, 0], 0), (1, 3, 2, 4)), jnp.tile(x, (2, 1))),
        lambda x: lax.dynamic_update_slice(x, x[:1, :2] * 2, (1, 9, 0, 0)),
        lambda x: [jnp.pad(x, 2, mode) for mode in ("constant", "edge", "reflect", "wrap")],
        lambda x: lax.pad(x, 3.0, [(0, 0, 0), (-1, 2, 1), (2, -3, 2), (0, 0, 0)]),
        lambda x: (jnp.split(x, [1, 3], 2), jnp.stack(jnp.unstack(x, axis=1), 2), x.repeat(2, 1), x.T.reshape(-1, 3)),
        lambda x: (lax.top_k(whole(x), 3), lax.top_k(x, 2), jnp.argsort(whole(x), 1, descending=True)),
        lambda x: (lax.sort((whole(x), x), 1, num_keys=2), jnp.searchsorted(jnp.sort(x[0].ravel()), x[1])),
        lambda x: [jax.image.resize(x, (2, 13, 3, 4), how) for how in ("nearest", "linear", "cubic", "lanczos3")],
        lambda x: [pool(x, (3, 2), (2, 1), "SAME") for pool in (nn.max_pool, nn.avg_pool, nn.pooling.min_pool)],
    ],
    "control": [
        lambda x: [lax.scan(lambda c, a: (c / 2 + a, c * a), x[0, 0], x[1], reverse=r) for r in (False, True)],
        lambda x: (lax.cond(x.sum() > 0, jnp.sin, jnp.cos, x), lax.switch(whole(x).max(), [jnp.exp, jnp.tanh], x)),
        lambda x: jax.vmap(lambda a: lax.while_loop(lambda c: c.sum() < 900, lambda c: c * 1.1, abs(a)))(x),
        lambda x: (jax.checkpoint(jax.jit(jnp.tanh))(x), lax.stop_gradient(x), lax.optimization_barrier(x)),
        lambda x: (jax.grad(lambda x: jnp.tanh(conv()(x)).sum())(x), lax.associative_scan(jnp.add, x, axis=2)),
        lambda x: lax.platform_dependent(x, tpu=jnp.exp, default=jnp.tanh),
    ],
    "linen": [
        *(layer(nn.Conv(5, (3, 3), padding=padding)) for padding in ("SAME", "CIRCULAR", "REFLECT")),
        *(layer(nn.ConvTranspose(3, (5, 4), (2, 2), padding=padding)) for padding in ("SAME", "VALID", "CIRCULAR")),
        *map(layer, (nn.Conv(3, (3,), padding="CAUSAL"), nn.Conv(2, (2, 3, 3)), nn.ConvLocal(3, (3, 3)), nn.Dense(3))),
        *map(layer, (nn.DenseGeneral((2, 3), (1, 3)), nn.Einsum((4, 3), "bhwc,cd->bhwd"), nn.PReLU())),
        *map(layer, (nn.LayerNorm(), nn.RMSNorm(), nn.GroupNorm(2), nn.InstanceNorm(), nn.BatchNorm(True))),
        *map(layer, (nn.WeightNorm(nn.Dense(3)), nn.MultiHeadAttention(2), nn.Dropout(0.5, deterministic=True))),
        layer(nn.SpectralNorm(nn.Dense(3)), update_stats=False),
        *(layer(nn.RNN(cell(3))) for cell in (nn.OptimizedLSTMCell, nn.MGUCell, nn.SimpleCell)),
        layer(nn.Bidirectional(nn.RNN(nn.GRUCell(3)), nn.RNN(nn.LSTMCell(3)))),
        lambda x: layer(nn.Embed(5, 3))(abs(whole(x)) % 5),
    ],
}


@pytest.mark.parametrize("group", [pytest.param(g, marks=[pytest.mark.slow] * (g == "linen")) for g in GROUPS])
def test_each_rule_gives_what_jax_does(group):
    functions = GROUPS[group]
    for number, (function, wanted) in enumerate(
        zip(functions, jax.jit(lambda x: [f(x) for f in functions])(X), strict=True)
    ):
        jaxpr = jax.make_jaxpr(function)(X)
        if group == "linen":  # a cell's first state draws on a key that it never uses
            jaxpr = jax.make_jaxpr(lambda x, jaxpr=jaxpr: without_keys(jaxpr, x))(X)
        assert not any(evaluator.unsupported(equation) for equation in jaxprs.equations(jaxpr)), number
        for got, right in zip(evaluator.evaluate(jaxpr, X), jax.tree.leaves(wanted), strict=True):
            assert (got.shape, got.dtype) == (right.shape, right.dtype), number
            np.testing.assert_allclose(got.astype(float), np.asarray(right, float), 2e-5, 2e-5, err_msg=str(number))


def test_a_scaled_product_follows_its_definition():
    """Not every JAX can run this one on a CPU, so NumPy is the oracle."""
    jaxpr = jax.make_jaxpr(lambda x: jax.nn.scaled_matmul(x[0], x[1], x[0, ..., :2], x[1, ..., :2]))(X)
    a, b = (x * x[..., :2].repeat(x.shape[-1] // 2, axis=-1) for x in X.astype(float))
    np.testing.assert_allclose(evaluator.evaluate(jaxpr, X)[0], a @ b.swapaxes(1, 2), 2e-5, 2e-5)


def without_keys(jaxpr, x):
    def apply(equation, inputs):
        if any(jnp.issubdtype(each.aval.dtype, jax.dtypes.prng_key) for each in equation.outvars):
            return [None] * len(equation.outvars)
        return jaxprs.replay(equation, inputs)

    return jaxprs.interpret(jaxpr, [x], apply)


FUNCTIONS = "exp expm1 logistic tanh erf erfc log log1p lgamma exp2 cbrt sin cos atan sinh cosh asinh acosh atanh"


@pytest.mark.parametrize("name", FUNCTIONS.split())
def test_functions_hold_their_relative_precision_to_the_ends_of_their_range(name):
    x = np.outer([1, -1], [*np.geomspace(1e-20, 80, 4001), 0, 1, 1e4]).astype("f4").ravel()
    others = {"logistic": special.expit, "lgamma": special.gammaln, "erf": special.erf, "erfc": special.erfc}
    with np.errstate(all="ignore"):
        wanted = (others.get(name) or getattr(np, name))(x.astype(float)).astype("f4")
        got = getattr(elementary, name)(x)
    rtol, atol = (8e-6 if name == "erfc" else 1e-6), (1e-9 if name == "lgamma" else 1e-37)  # erfc's x² is rounded
    np.testing.assert_allclose(got, wanted, rtol, atol)


def test_the_incomplete_gamma_function_is_right_in_both_tails():
    a, x = (each.astype("f4") for each in np.meshgrid(np.geomspace(0.02, 4000, 90), np.geomspace(1e-6, 5000, 300)))
    for ours, theirs in ((elementary.igamma, special.gammainc), (elementary.igammac, special.gammaincc)):
        np.testing.assert_allclose(ours(a, x), theirs(a.astype(float), x.astype(float)), 1e-5, 1e-37)


def test_a_product_is_the_same_in_any_order_of_its_terms():
    random, numbers = np.random.default_rng(0), {"dimension_numbers": (((1,), (0,)), ((), ()))}
    for terms in (1, 7, 511, 512, 4000):
        a, b = (random.uniform(0.5, 1, (terms, 9)) * 2.0 ** random.integers(-30, 30, 9) for _ in range(2))
        a[terms // 2 :: 3] *= -1e-4
        order = random.permutation(terms)
        np.testing.assert_array_equal(sums.dot(a.T, b, **numbers), sums.dot(a[order].T, b[order], **numbers))
        np.testing.assert_allclose(sums.dot(a.T, b, **numbers), a.T @ b, 2e-6)


def test_zero_has_no_sign():
    jaxpr = jax.make_jaxpr(lambda x: (1 / x, lax.rsqrt(x), jnp.signbit(x), jnp.arctan2(x, -1.0), x**-1, x**-3.0))(
        X[0, 0, 0, :2]
    )
    assert all(positive == negative for positive, negative in evaluator.evaluate(jaxpr, np.array([0, -0.0], "f4")))


# What has no reproducible form, as docs/portable-files.md says.
REFUSED = """bessel_i0e bessel_i1e digamma erf_inv polygamma regularized_incomplete_beta zeta reduce eig"""


@pytest.mark.slow
def test_every_function_of_real_arrays_in_jax_is_covered_or_known_not_to_be():
    """So a primitive that a new JAX brings in shows up here."""
    walked, missing = 0, {}
    for module in (jax.nn, jax.scipy.special, jax.scipy.stats.norm, jax.scipy.stats.cauchy, jnp):
        for name, function in vars(module).items():
            if name.startswith("_") or isinstance(function, type) or name in ("save", "savez", "set_printoptions"):
                continue
            if not (jaxpr := traced(function)):
                continue
            walked += 1
            equations = list(jaxprs.walk(jaxpr))
            if not any(jnp.iscomplexobj(each.aval) for equation in equations for each in equation.outvars):
                found = {
                    unsupported[0].primitive.name for each in equations if (unsupported := evaluator.unsupported(each))
                }
                missing |= dict.fromkeys(found - set(REFUSED.split()), name)
    assert walked > 250 and not missing


def traced(function):
    for count in (1, 2, 3):
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):  # it takes other arguments
            return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((3, 3), "f4")] * count)
    return None


def test_functions_that_jax_builds_of_polynomials_are_scipys():
    x = np.linspace(-5, 5, 401, dtype="f4")
    pairs = [
        (jax.scipy.stats.norm.cdf, special.ndtr),
        (jax.scipy.special.log_ndtr, special.log_ndtr),
        (lambda x: jax.scipy.special.ndtri(x / 11 + 0.5), lambda x: special.ndtri(x / 11 + 0.5)),
        (jax.scipy.stats.cauchy.cdf, stats.cauchy.cdf),
        (lambda x: jax.scipy.stats.cauchy.ppf(x / 11 + 0.5), lambda x: stats.cauchy.ppf(x / 11 + 0.5)),
        (lambda x: jax.scipy.special.kl_div(x + 6, 2.0), lambda x: special.kl_div(x + 6, 2)),
        (jnp.sinc, np.sinc),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(
            evaluator.evaluate(jax.make_jaxpr(ours)(x), x)[0], theirs(x.astype(float)), 2e-5, 1e-6
        )
