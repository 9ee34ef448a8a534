"""Each kernel, on every instruction set that runs here, against JAX: exact ones bit for bit, from tiny to saturated."""

import functools
import itertools

import numpy as np
import pytest

from mlic_jax.engine import graph, kernels, native, products, xla
from mlic_jax.engine.fixed_point import LIMIT, MAX_POSITIONS, ONE
from mlic_jax.engine.kernels.views import Axis, View
from mlic_jax.engine.plan import Op, Plans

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


class Network:
    """Writes a plan by hand. Its input is some arrays [h, w, c], side by side."""

    def __init__(self, *arrays):
        self.x, self.constants = np.concatenate(arrays, axis=2), {}
        self.ops = [Op("input", [], {"channels": self.x.shape[2]})]
        ends = np.cumsum([0, *(each.shape[2] for each in arrays)]).tolist()
        self.inputs = [self("slice", 0, axis=3, start=a, stop=b) for a, b in itertools.pairwise(ends)]

    def __call__(self, op, *inputs, **options):
        """Adds an op. An input is an earlier op's number, or a constant in floats."""
        inputs = [each if isinstance(each, int) else self.constant(each) for each in inputs]
        self.ops.append(Op(op, inputs, options))
        return len(self.ops) - 1

    def constant(self, array):
        self.constants[name := str(len(self.constants))] = np.asarray(array)
        return self("constant", name=name)

    def results(self):
        """Returns the kernels' result, and XLA's."""
        is_exact, extent = self.x.dtype == np.int32, self.x.shape[:2]
        name = "mem" if is_exact else "h_a"
        plans = Plans({name: self.ops}, {}, self.constants)
        schedule = native.scheduler(graph.build(plans, name, {}), is_exact)(extent, None, 1)
        wanted = xla.Network(plans, name, {})(self.x, extent, extent, 1, None)
        return schedule.run(functools.partial(np.positive, self.x), np.copy), wanted

    def check(self):
        got, wanted = self.results()
        if got.dtype == np.int32:
            np.testing.assert_array_equal(got, wanted, strict=True)
        else:
            np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=2e-5, strict=True)


def assert_same(op, *arguments, pictures=1, **options):
    """The first arguments are pictures, and the rest are constants."""
    network = Network(*arguments[:pictures])
    result = network(op, *network.inputs, *arguments[pictures:], **options)
    if op in ("take", "local_attention"):
        network("put", result, 0.0, half=options["half"])
    network.check()


@pytest.mark.parametrize("op", ["gelu", "half_tanh", "bounded_exp", "log_magnitude", "signed_log"])
def test_functions(op):
    powers = np.outer([1, -1], 2 ** np.arange(30)).ravel()
    edges = np.add.outer(powers, [-ONE - 1, -ONE, -1, 0, 1]).ravel()
    spread = [values(np.random.default_rng(seed), 999) for seed in SEEDS]
    assert_same(op, np.concatenate([np.arange(-17 * ONE, 17 * ONE), edges, *spread]).astype(np.int32).reshape(1, -1, 1))


def test_sums_and_moves():
    for random in map(np.random.default_rng, SEEDS):
        x, other = values(random, 5, 3, 20), values(random, 5, 3, 20)
        assert_same("add", x, other, pictures=2), assert_same("sub", x, other, pictures=2)
        assert_same("add", x, values(random, 20) / ONE), assert_same("sub", x, other[..., :1], pictures=2)
        assert_same("differences", x), assert_same("pixel_shuffle", x, factor=2), assert_same("enlarge", x, factor=3)
        for half in (0, 1):
            assert_same("take", x, half=half), assert_same("keep", x, half=half)
            network = Network(x, other)
            network("put", network("take", network.inputs[0], half=half), network.inputs[1], half=half)
            network.check()


@pytest.mark.parametrize(
    "size, shape, outputs, int8",
    [(1, (7, 9, 70), 37, True), (3, (5, 3, 65), 5, True), (3, (14, 17, 2), 33, False), (5, (2, 7, 17), 16, False)],
)
def test_conv(size, shape, outputs, int8, monkeypatch):
    monkeypatch.setattr(products, "int8_is_fast", lambda platform: int8)
    for random in map(np.random.default_rng, SEEDS):
        kernel, bias = weights(random, size, size, shape[2], outputs), values(random, outputs) / ONE
        assert_same("conv", values(random, *shape), kernel, bias)


@pytest.mark.parametrize("exact", [False, True])
def test_a_conv_reads_a_concatenation_in_parts(exact):
    random = np.random.default_rng(0)
    network = Network(*(values(random, 9, 7, c) if exact else floats(9, 7, c, seed=c) for c in (3, 17, 17)))
    a, b, c = network.inputs
    parts = network("concatenate", a, network("add", b, c), axis=3)
    joined = network("concatenate", network("gelu", parts), network("signed_log", parts), c, axis=3)
    network("conv", joined, floats(1, 1, 57, 150) / 8, floats(150))
    nodes = graph.build(Plans({"h_a": network.ops}, {}, network.constants), "h_a", {})
    assert [node.op for node in nodes if node.is_stored and node.op != "slice"] == ["input", "conv", "concatenate"]
    network.check()


def test_depthwise():
    for random in map(np.random.default_rng, SEEDS):
        assert_same("depthwise", values(random, 4, 5, 19), weights(random, 3, 3, 1, 19), values(random, 19) / ONE)


@pytest.mark.parametrize("width", [2, 160])
def test_layer_norm(width):
    for random in map(np.random.default_rng, SEEDS):
        assert_same("layer_norm", values(random, 4, 5, width), weights(random, width), values(random, width) / ONE)


@pytest.mark.parametrize("size, half, shape", [(3, 0, (5, 7, 6)), (5, 1, (6, 4, 96)), (7, 0, (1, 1, 12))])
def test_local_attention(size, half, shape):
    for random in map(np.random.default_rng, SEEDS):
        table = values(random, (2 * size - 1) ** 2, 2) / ONE
        assert_same("local_attention", values(random, *shape), table, size=size, half=half)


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
        assert_same(op, *(values(random, *shape) for _ in range(3)), pictures=3, heads=2, scale=scale)


def floats(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype("f4")


@pytest.mark.parametrize(
    "op", ["gelu", "logistic", "tanh", "sqrt", "rsqrt", "log_magnitude", "signed_log", "differences", "neg", "square"]
)
def test_float_functions(op):
    x = floats(37, 5, 3) * np.float32([0.01, 3, 1e4])
    assert_same(op, abs(x) if "sqrt" in op else x)


@pytest.mark.parametrize("op", ["add", "sub", "mul", "div", "max"])
def test_float_arithmetic_takes_any_operand_on_either_side(op):
    for operand, order in itertools.product((1, 2, floats(19), np.float32(3)), (1, -1)):
        network = Network(floats(5, 4, 19), floats(5, 4, 19, seed=1), floats(5, 4, 1, seed=2))
        other = network.inputs[operand] if isinstance(operand, int) else operand
        network(op, *[network("exp", network.inputs[0]), other][::order])
        network.check()


@pytest.mark.parametrize("size, stride, inputs", [(1, 1, 5), (1, 2, 70), (3, 1, 3), (3, 1, 35), (3, 2, 17), (5, 1, 6)])
@pytest.mark.parametrize("outputs", [37, 148])  # with half a panel; with more than a strip
def test_float_conv_with_links(size, stride, inputs, outputs):
    x, bias = floats(37, 23, inputs), floats(outputs)
    kernel = floats(size, size, inputs, outputs) / (size * inputs**0.5)
    assert_same("conv", x, kernel, bias, stride=stride)
    network = Network(x)
    other, result = (network("conv", *network.inputs, kernel * sign, bias, stride=stride) for sign in (-1, 1))
    result = network("mul", network("add", network("tanh", network("mul", result, np.float32(0.5))), other), bias)
    if outputs % 4 == 0:
        network("pixel_shuffle", result, factor=2)
    network.check()


@pytest.mark.parametrize("shape", [(48, 32, 3), (16, 64, 3), (32, 528, 1)])
def test_edges_are_filtered(shape):
    for axis in (1, 2):
        assert_same("filter_edges", floats(*shape), floats(16, 16), axis=axis)


def test_an_array_of_another_size_type_or_order_never_reaches_c():
    x, out, frozen = (np.zeros(40, "f4") for _ in range(3))
    frozen.flags.writeable = False
    kernels.call("series_single", 0, x, out)
    assert (out == 1).all()
    for arguments in ((x[1:], out), (x.view("i4"), out), (x[::2], out[:20]), (x, frozen), (x,), (x, out, 1), (1, out)):
        with pytest.raises(ValueError, match="must be"):
            kernels.call("series_single", 0, *arguments)


def test_a_view_that_is_out_of_bounds_or_of_another_shape_never_reaches_c():
    x, out = (View.dense(np.ones(60, "f4"), 3, 4, 5) for _ in range(2))
    kernels.call("map", x, out._replace(links=(("float_add", x),)))
    assert (out.memory == 2).all()
    misfits = [x._replace(offset=1), x._replace(offset=-1), x._replace(down=Axis(3, 21, 3)), x._replace(half=0)]
    for bad in (*misfits, x.channel_range(0, 4), x._replace(memory=np.ones(60, "i4"))):
        for arguments in ((bad, out), (x, bad), (x, out._replace(links=(("float_add", bad),)))):
            with pytest.raises(ValueError, match="must"):
                kernels.call("map", *arguments)
    with pytest.raises(ValueError, match="argument 1 of float_conv"):
        kernels.call("float_conv", x, out)
