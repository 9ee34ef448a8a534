"""Each kernel, on every instruction set that runs here, against JAX: exact ones bit for bit, from tiny to saturated."""

import functools

import jax
import numpy as np
import pytest

from mlic_jax.engine import fixed_point, halves, kernels, native, products, xla
from mlic_jax.engine.fixed_point import LIMIT, MAX_POSITIONS, ONE

SEEDS = range(25)
LIBRARIES = {library.name: library for library in map(kernels.Library, kernels.paths())}


@pytest.fixture(params=LIBRARIES, autouse=True)
def library(request, monkeypatch):
    monkeypatch.setattr(kernels, "library", lambda: LIBRARIES[request.param])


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


@functools.cache
def in_jax(is_exact, op, extent, **options):
    return jax.jit(functools.partial(xla.forms(is_exact, extent, extent)[op], **options))


def assert_same(op, *arguments, theirs=None, **options):
    extent = arguments[0].shape[1:3] if arguments[0].ndim == 4 else (1, 1)
    wanted = in_jax(True, op, extent, **options)(*(theirs or arguments))
    got, wanted = native.EXACT[op](*arguments, **options), np.asarray(wanted)
    if op == "local_attention":  # nothing reads the padding of an odd width
        got, wanted = (halves.put(x, 0, half=options["half"], width=extent[1]) for x in (got, wanted))
    np.testing.assert_array_equal(got, wanted, strict=True)


@pytest.mark.parametrize("op", ["gelu", "half_tanh", "bounded_exp", "log_magnitude", "signed_log"])
def test_functions(op):
    powers = np.outer([1, -1], 2 ** np.arange(30)).ravel()
    edges = np.add.outer(powers, [-ONE - 1, -ONE, -1, 0, 1]).ravel()
    spread = [values(np.random.default_rng(seed), 999) for seed in SEEDS]
    assert_same(op, np.concatenate([np.arange(-17 * ONE, 17 * ONE), edges, *spread]).astype(np.int32))


def test_sums_and_moves():
    for random in map(np.random.default_rng, SEEDS):
        x, other = values(random, 1, 5, 3, 20), values(random, 1, 5, 3, 20)
        assert_same("add", x, other), assert_same("sub", x, other), assert_same("differences", x)
        assert_same("shuffle", x, factor=2), assert_same("keep_half", x, half=1)
        for half in (0, 1):
            assert_same("take_half", x, half=half)
            back = halves.put(halves.take(x, half=half), other, half=half, width=3)
            np.testing.assert_array_equal(back, np.where(halves.mask(5, 3, half)[..., None], x, other))


@pytest.mark.parametrize(
    "size, shape, outputs, int8",
    [(1, (7, 9, 70), 37, True), (3, (5, 3, 65), 5, True), (3, (14, 17, 2), 33, False), (5, (2, 7, 17), 16, False)],
)
def test_conv(size, shape, outputs, int8, monkeypatch):
    monkeypatch.setattr(products, "int8_is_fast", lambda platform: int8)
    for random in map(np.random.default_rng, SEEDS):
        x, bias = values(random, 1, *shape), values(random, outputs)
        mantissa, shift = fixed_point.dense_weights(kernel := weights(random, size, size, shape[2], outputs))
        theirs = x, fixed_point.Weights(products.prepare(mantissa, "cpu"), shift), bias
        assert_same("conv", x, native._pack_exact(kernel), bias, theirs=theirs)


def test_depthwise():
    for random in map(np.random.default_rng, SEEDS):
        taps = fixed_point.channel_weights(weights(random, 3, 3, 1, 19))
        assert_same("depthwise", values(random, 1, 4, 5, 19), taps, values(random, 19))


@pytest.mark.parametrize("width", [2, 160])
def test_layer_norm(width):
    for random in map(np.random.default_rng, SEEDS):
        gains = fixed_point.channel_weights(weights(random, width))
        assert_same("layer_norm", values(random, 1, 4, 5, width), gains, values(random, width))


@pytest.mark.parametrize("size, half, shape", [(3, 0, (5, 7, 6)), (5, 1, (6, 4, 96)), (7, 0, (1, 1, 12))])
def test_local_attention(size, half, shape):
    for random in map(np.random.default_rng, SEEDS):
        table = values(random, (2 * size - 1) ** 2, 2).clip(-(LIMIT >> 2), LIMIT >> 2)
        assert_same("local_attention", values(random, 1, *shape), table, size=size, half=half)


@pytest.mark.parametrize(
    "op, scale, shape",
    [
        ("inter_attention", 0, (5, 7, 40)),
        ("inter_attention", 0, (128, MAX_POSITIONS // 128, 2)),
        ("inter_attention", 0.25, (5, 7, 40)),
        ("intra_attention", 0, (5, 7, 6)),
        ("intra_attention", 0, (1, 1, 6)),
        ("intra_attention", 0.3, (1, 1, 6)),
        ("intra_attention", 0.3, (3, 5, 6)),
    ],
)
def test_global_attention(op, scale, shape):
    for random in map(np.random.default_rng, SEEDS):
        assert_same(op, *(values(random, 1, *shape) for _ in range(3)), heads=2, scale=scale)


def floats(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype("f4")


def assert_close(got, wanted):
    np.testing.assert_allclose(got, np.asarray(wanted), rtol=1e-5, atol=2e-5, strict=True)


@pytest.mark.parametrize(
    "op", ["gelu", "logistic", "tanh", "sqrt", "rsqrt", "log_magnitude", "signed_log", "differences"]
)
def test_float_functions(op):
    x = floats(1, 37, 5, 3) * np.float32([0.01, 3, 1e4])
    x = abs(x) if "sqrt" in op else x
    assert_close(native.FLOAT[op](x), in_jax(False, op, (37, 5))(x))


@pytest.mark.parametrize("size, stride, inputs", [(1, 1, 5), (1, 2, 70), (3, 1, 3), (3, 1, 35), (3, 2, 17), (5, 1, 6)])
def test_float_conv_with_a_chain(size, stride, inputs):
    x, kernel, bias = floats(1, 37, 23, inputs), floats(size, size, inputs, 37) / (size * inputs**0.5), floats(37)
    wanted = in_jax(False, "conv", (37, 23), stride=stride)(x, kernel, bias)
    packed, other = native._pack_float(kernel, stride), floats(*wanted.shape, seed=1)
    assert_close(native.FLOAT["conv"](x, packed, bias, stride=stride), wanted)
    chained = native.FLOAT["conv"](
        x, packed, bias, np.array(0.5), other, bias, stride=stride, links=("mul", "tanh", "add", "mul")
    )
    assert_close(chained, (np.tanh(np.asarray(wanted) / 2) + other) * bias)


@pytest.mark.parametrize("shape", [(48, 32, 3), (16, 64, 3)])
def test_edges_are_filtered(shape):
    x, matrix = floats(1, *shape), floats(16, 16)
    for axis in (1, 2):
        wanted = in_jax(False, "filter_edges", shape[:2], axis=axis)(x, matrix)
        assert_close(native.FLOAT["filter_edges"](x, matrix, axis=axis), wanted)


def test_an_array_of_another_size_type_or_order_never_reaches_c():
    x, out, frozen = (np.zeros(40, "f4") for _ in range(3))
    frozen.flags.writeable = False
    kernels.call("series_single", 0, 40, x, out)
    assert (out == 1).all()
    for arguments in ((41, x, out), (40, x[1:], out), (40, x.view("i4"), out), (20, x[::2], out[:20]), (40, x, frozen)):
        with pytest.raises(ValueError, match="must be"):
            kernels.call("series_single", 0, *arguments)
