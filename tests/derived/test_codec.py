import concurrent.futures
import functools
import inspect
import pickle
import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mlic_jax import BadFileError, DerivedCodec, MlicError, estimate, quantize
from mlic_jax import distributions as d
from mlic_jax.bitstream import container
from mlic_jax.derived import file_format
from tests.derived import models
from tests.derived.models import Gated, Raster, drawn, random_graph
from tests.derived.test_distributions import Cauchy
from tests.helpers import photo, run, with_devices

IMAGE = photo(48, 64) / np.float32(255)
ROWS = 3 * np.random.default_rng(0).normal(size=(6, 8)).astype("f4")
W = np.random.default_rng(1).normal(size=(8, 8)).astype("f4") / 3


@pytest.fixture(scope="module")
def variables():
    return drawn(Gated().init, IMAGE[None], quantize)


def assert_codes_as_estimated(forward, params, x, atol=1e-4):
    coder = DerivedCodec(forward, params)
    data = coder.compress(x)
    wanted, bits = jax.jit(lambda x: estimate(forward, params, x))(x[None])
    assert len(data) - 25 - x.ndim == pytest.approx(float(bits[0]) / 8, rel=0.005, abs=3)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b[0], atol, atol),
        DerivedCodec(forward, params).decompress(data),
        wanted,
    )
    return data


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    return f"{inspect.getsourcefile(function)}:{first + next(i for i, line in enumerate(lines) if text in line)}"


@pytest.mark.parametrize("mode", ["never", "always"])
def test_a_gated_context_is_coded_at_its_estimate(variables, mode, monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", mode)
    data = assert_codes_as_estimated(Gated().apply, variables, IMAGE)
    monkeypatch.setenv("MLIC_COMPILE", "never")
    assert DerivedCodec(Gated().apply, variables).decompress(data).shape == IMAGE.shape


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 16))])
def test_a_random_graph_follows_jit_and_a_leak_in_it_is_found(seed):
    assert_codes_as_estimated(random_graph(seed), W, ROWS)
    with pytest.raises(MlicError, match=re.escape(line_of(random_graph, "t + x if leak")) + ".*: a leak"):
        DerivedCodec(random_graph(seed, leak=True), W).compress(ROWS)


def in_scan(w, x, code):
    def step(last, row):
        return (coded := code(row, Cauchy(last @ w, 2.0))), coded

    return lax.scan(step, jnp.zeros_like(x[:, 0]), x.swapaxes(0, 1), reverse=True)[1].swapaxes(0, 1)


def in_cond(w, x, code):
    first = code(x[:, :3], d.Normal(0, 3))
    branches = [lambda s=s: code(x[:, 3:], d.Laplace(first @ w, s)) for s in (2.0, jnp.nan)]
    return lax.cond(first.sum() < 1e3, *branches)


def in_jit_and_remat(w, x, code):
    return jax.jit(jax.checkpoint(lambda x, code: code(x, d.Normal(w[0], 3))))(x, code)


def in_vmap(w, x, code):
    def one(x):
        first = code(x[:3], Cauchy(0.3, 3.0))
        return first, code(x[3:], d.Mixture(w[0, :2], d.Normal(first[..., None] * w[1, :2], 4.0)))

    return jax.vmap(one)(x)


def chosen_by_the_data(w, x, code):
    coarse = code(x / 4, d.Normal(0, 1))
    return 4 * coarse + code((x - 4 * coarse) @ jnp.linalg.qr(w)[0], d.Logistic(0, 0.7), where=coarse != 0)


def half_secret_scan(w, x, code):
    (y, scale), _ = lax.scan(lambda c, _: ((c[0] @ w, c[1] + 1), None), (x, 0.0), length=2)
    y, mean = lax.cond(w.sum() > 0, lambda: (y, 0.5), lambda: (-y, 0.25))
    return code(y, d.Normal(mean, scale))


def spectral(w, x, code):
    spectrum = jnp.fft.rfft(x)
    parts = code(jnp.stack([spectrum.real, spectrum.imag], -1), d.Normal(0, 6))
    return jnp.fft.irfft(parts[..., 0] + 1j * parts[..., 1]) + jax.random.normal(jax.random.key(0), x.shape)


@pytest.mark.parametrize(
    "forward", [in_scan, in_cond, in_jit_and_remat, in_vmap, chosen_by_the_data, half_secret_scan, spectral]
)
def test_code_may_stand_anywhere_and_the_transforms_may_do_anything(forward):
    assert_codes_as_estimated(forward, W, ROWS)


def test_noise_differs_from_step_to_step_and_gradients_pass_straight_through():
    def forward(mean, x, code):
        return lax.map(lambda row: code(row, d.Normal(mean, 1.0), np.arange(8) < 6), x.swapaxes(0, 1)).sum()

    x, key = jnp.zeros((2, 3, 8)), jax.random.key(0)
    through, priced = jax.jit(jax.jacrev(functools.partial(estimate, forward, key=key), (0, 1)))(0.2, x)
    assert through[0] == 0 and (through[1] == (np.arange(8) < 6)).all()
    assert len(np.unique(priced[1].sum(0)[..., :6])) == 36 and not priced[1][0, 1].any()
    np.testing.assert_allclose(priced[0], -priced[1].sum((1, 2, 3)), 1e-5)


@pytest.mark.slow
def test_estimate_works_under_vmap_and_in_bfloat16(variables):
    x = np.stack([IMAGE, IMAGE[::-1]])
    bits = jax.jit(lambda v, x: estimate(Gated().apply, v, x)[1])
    np.testing.assert_allclose(
        jax.vmap(bits, (None, 0))(variables, x[:, None])[:, 0], wanted := bits(variables, x), 1e-4
    )
    narrow = jax.tree.map(lambda each: each.astype(jnp.bfloat16), (variables, x))
    assert bits(*narrow).dtype == np.float32 and np.allclose(bits(*narrow), wanted, 0.02)
    coder = DerivedCodec(lambda v, x, code: Gated().apply(v, x.astype(jnp.bfloat16), code), narrow[0])
    assert len(data := coder.compress(IMAGE)) - 28 == pytest.approx(float(wanted[0]) / 8, rel=0.02)
    assert coder.decompress(data).shape == IMAGE.shape


def compare_shardings():
    x, key = np.stack([IMAGE, IMAGE[::-1]]), jax.random.key(0)
    variables = drawn(Gated().init, x, quantize)
    run = jax.jit(jax.value_and_grad(lambda v, x: estimate(Gated().apply, v, x, key)[1].mean()))
    wanted = jax.device_get(run(variables, x))
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        with jax.set_mesh(jax.make_mesh((2,), ("batch",), (kind,))):
            got = run(variables, jax.device_put(x, jax.P("batch")))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-3, 1e-3), jax.device_get(got), wanted)


@pytest.mark.slow
def test_estimate_works_on_a_sharded_batch():
    run("-c", "from tests.derived.test_codec import compare_shardings; compare_shardings()", **with_devices(2))


@pytest.mark.parametrize("shape, size", [((5, 11, 2), 5), ((7, 2, 1), 3), ((1, 9, 2), 7)])
def test_raster_order_is_the_plain_loop(shape, size):
    y, reach = 3 * np.random.default_rng(0).normal(size=shape).astype("f4"), size // 2
    variables = drawn(Raster(size).init, y[None], quantize)
    data, layer = assert_codes_as_estimated(Raster(size).apply, variables, y), variables["params"]["Dense_0"]

    def looped(context):
        known, result = np.zeros((shape[0] + 2 * reach, shape[1] + 2 * reach, shape[2]), "f4"), np.empty_like(y)
        for i, j in np.ndindex(shape[:2]):
            earlier = known[i : i + size, j : j + size].reshape(-1, shape[2])[: size * size // 2].ravel()
            mean = (earlier @ layer["kernel"] + layer["bias"] + np.round(y[i, j].mean()))[: shape[2]] / 2
            result[i, j] = np.round(y[i, j] - mean) + mean
            known[i + reach, j + reach] = context(y[i, j], result[i, j])
        return result

    np.testing.assert_allclose(
        DerivedCodec(Raster(size).apply, variables).decompress(data), looped(lambda _, coded: coded), atol=1e-4
    )
    parallel = jax.jit(Raster(size).apply)(variables, y[None], quantize)[0]
    np.testing.assert_allclose(parallel, looped(lambda value, _: np.round(value)), atol=1e-4)


def test_an_nnx_model_is_coded():
    from flax import nnx

    class InNnx(nnx.Module):
        def __init__(self, rngs):
            self.context = nnx.Linear(8, 8, rngs=rngs)

        def __call__(self, x, code):
            first = code(x[:, :3], d.Normal(0, 3))
            return code(x[:, 3:], d.Normal(self.context(first) / 3, 3))

    model = InNnx(nnx.Rngs(0))
    structure, state = nnx.split(model)
    data = assert_codes_as_estimated(lambda state, x, code: nnx.merge(structure, state)(x, code), state, ROWS)
    assert assert_codes_as_estimated(InNnx.__call__, model, ROWS) == data


def test_an_equinox_model_is_coded():
    import equinox as eqx

    class InEquinox(eqx.Module):
        context: eqx.nn.MLP
        prior: dict

        def __call__(self, x, code):
            first = code(x[:3], d.Factorized(8).bind(self.prior))
            return code(x[3:], d.Normal(jax.vmap(self.context)(first), 3))

    model = InEquinox(eqx.nn.MLP(8, 8, 8, 1, key=jax.random.key(0)), drawn(d.Factorized(8).init))
    assert_codes_as_estimated(lambda model, x, code: jax.vmap(model, (0, None))(x, code), model, ROWS)


@pytest.mark.parametrize("shape", [(), (300,), (2, 3, 4, 5, 2)])
def test_a_signal_may_have_any_shape(shape):
    x = np.asarray(np.random.default_rng(0).normal(size=shape))
    coder = DerivedCodec(lambda scale, x, code: code(x * scale, d.Normal(0, scale)) / scale, 50.0)
    assert coder.decompress(coder.compress(x)).shape == shape
    np.testing.assert_allclose(coder.decompress(coder.compress(x)), x, atol=0.0101)


def test_a_leak_names_its_line_and_the_call_that_it_reaches(variables):
    with pytest.raises(MlicError) as caught:
        DerivedCodec(Gated(leak=True).apply, variables).compress(IMAGE)
    message = str(caught.value)
    assert message.startswith(line_of(models.Gated, "y if self.leak") + ": a leak") and "\n" not in message
    assert f"distribution at {line_of(models.Gated, 'second = code')} " in message


def leaks_into_where(w, x, code):
    return code(x, d.Normal(0, 1), where=x > 0)  # here


def leaks_into_the_output(w, x, code):
    x_hat = code(x, d.Normal(0, 1))
    return x_hat + x.mean()  # here


def leaks_into_a_cdf(w, x, code):
    spread = x.std()  # here
    return code(x, Cauchy(0, spread))


def uses_fft(w, x, code):
    first = code(x, d.Normal(0, 3))
    scale = abs(jnp.fft.fft(first))  # here
    return code(x, d.Normal(0, scale))


def calls_back_inside_a_scan(w, x, code):
    def step(carry, row):
        return carry, jax.pure_callback(np.abs, jax.ShapeDtypeStruct(row.shape, row.dtype), row)  # here

    return code(x, d.Normal(0, lax.scan(step, 0, w)[1][:6]))


def has_a_nan(w, x, code):
    return code(x, d.Normal(0, jnp.log(w[0])))  # here


def has_a_nan_in_its_cdf(w, x, code):
    return code(x, Cauchy(0, jnp.log(w[0])))  # here


def has_a_falling_cdf(w, x, code):
    return code(x, Cauchy(0, -1))  # here


def has_a_misshapen_mean(w, x, code):
    return code(x, d.Normal(w, 1))  # here


def has_no_distribution(w, x, code):
    return code(x, w)  # here


def codes_an_infinity(w, x, code):
    return code(x / 0, d.Normal(0, 1))  # here


def codes_in_a_while_loop(w, x, code):
    return lax.while_loop(lambda y: y.sum() == 0, lambda y: code(x, d.Normal(0, 1)), jnp.zeros_like(x))  # here


@pytest.mark.parametrize(
    "forward, complaint",
    [
        (leaks_into_where, "a leak.*`where`"),
        (leaks_into_the_output, "a leak.*the output"),
        (leaks_into_a_cdf, "a leak.*distribution"),
        (uses_fft, "fft has no reproducible form"),
        (calls_back_inside_a_scan, "pure_callback has no reproducible form"),
        (has_a_nan, "distribution holds NaN"),
        (has_a_nan_in_its_cdf, "distribution holds NaN"),
        (has_a_falling_cdf, "does not rise"),
        (has_a_misshapen_mean, r"mean of shape \(8, 8\)"),
        (has_no_distribution, "takes a distribution"),
        (codes_an_infinity, "value holds NaN"),
        (codes_in_a_while_loop, "inside while"),
    ],
)
def test_a_mistake_is_refused_in_one_line_that_locates_it(forward, complaint):
    with pytest.raises(MlicError) as caught:
        DerivedCodec(forward, W).compress(ROWS)
    assert re.fullmatch(rf"{re.escape(line_of(forward, '# here'))}\b.*{complaint}.*", str(caught.value))


def test_bad_arguments_are_refused():
    coder = DerivedCodec(in_jit_and_remat, W)
    for x, complaint in (
        (ROWS.astype(int), "float"),
        (ROWS[:0], "from 1"),
        (np.broadcast_to(0.0, (2**26 + 1,)), "in parts"),
    ):
        with pytest.raises(MlicError, match=complaint):
            coder.compress(x)
    with pytest.raises(MlicError, match="must be the batch of 2"):
        estimate(lambda _, x, code: code(x[0, :3], d.Normal(0, 1)), None, np.stack([ROWS, ROWS]))


def test_damage_other_weights_and_other_code_are_refused():
    coder = DerivedCodec(forward := random_graph(0), W)
    data = coder.compress(ROWS)
    flipped = [data[:i] + bytes([data[i] ^ 4]) + data[i + 1 :] for i in range(len(data))]
    for bad in (
        *flipped,
        *(data[:i] for i in range(len(data))),
        data + b"\0",
        "text",
        container.seal(flipped[32][:-4]),
    ):
        with pytest.raises(BadFileError):
            coder.decompress(bad)
    for shape, complaint in (((6, 9), "refuses"), ((2**20, 2**20), "from 1 to")):
        with pytest.raises(BadFileError, match=complaint):
            coder.decompress(file_format.pack(file_format.unpack(data)._replace(shape=shape)))
    with pytest.raises(BadFileError, match=f"need the weights {coder.model_id}"):
        DerivedCodec(forward, W.T).decompress(data)
    with pytest.raises(BadFileError, match="formula in JAX or Flax"):
        DerivedCodec(lambda w, x, code: forward(w * 1.0001, x, code), W).decompress(data)


def test_nothing_is_compiled_or_traced_twice(variables):
    traces, events = [], []

    def listener(name, *_, **__):
        if threading.current_thread() is threading.main_thread():  # another test's may still be compiling
            events.append(name)

    coder = DerivedCodec(lambda v, x, code: traces.append(x.shape) or Gated().apply(v, x, code), variables)
    jax.monitoring.register_event_duration_secs_listener(listener)
    for image in (IMAGE[:32], IMAGE[16:]):
        coder.decompress(coder.compress(image))
    jax.monitoring.unregister_event_duration_listener(listener)
    assert traces == [(1, 32, 64, 3)] and events and not any("backend_compile" in name for name in events)


def test_it_copies_its_weights_pickles_and_ignores_threads_and_settings():
    coder = DerivedCodec(in_scan, w := W.copy())
    data, w[:] = coder.compress(ROWS), 0
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert set(pool.map(pickle.loads(pickle.dumps(coder)).compress, [ROWS] * 8)) == {data}
    with jax.enable_x64(True), jax.disable_jit(), jax.numpy_rank_promotion("raise"):
        assert DerivedCodec(in_scan, W.astype(float)).compress(ROWS) == data
