"""portable=False."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mlic_jax
from mlic_jax import BadFileError, DerivedCodec, estimate, quantize
from mlic_jax import distributions as d
from mlic_jax.bitstream import container
from mlic_jax.coding.coders import coder_for
from mlic_jax.coding.encoder import encode
from mlic_jax.derived import evaluator, file_format
from mlic_jax.derived.traces import Given, TraceCache
from mlic_jax.images.picture import Picture
from mlic_jax.weights.configs import as_config
from mlic_jax.weights.tensors import Model
from tests.derived import test_codec
from tests.derived.models import Gated, Raster, drawn
from tests.derived.test_codec import ROWS, W
from tests.helpers import photo


class Student:
    """Its CDF has no reproducible form."""

    def __init__(self, mean):
        self.mean = mean

    def cdf(self, x):
        tail = lax.betainc(2.0, 0.5, 4 / (4 + ((x - self.mean) / 3) ** 2)) / 2
        return jnp.where(x < self.mean, tail, 1 - tail)


def beyond_the_evaluator(w, x, code):
    first = code(x[:, :3], d.Normal(0, 3))
    return code(x[:, 3:], Student(jnp.fft.fft(first).real / 8))


def assert_codes_as_estimated(forward, params, x):
    coder = DerivedCodec(forward, params, portable=False)
    data = coder.compress(x)
    wanted, bits = jax.jit(lambda x: estimate(forward, params, x))(x[None])
    assert len(data) - 27 - x.ndim == pytest.approx(float(bits[0]) / 8, rel=0.005, abs=3)
    assert not file_format.unpack(data).portable
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b[0], atol=1e-4), coder.decompress(data), wanted)
    return coder, data


@pytest.mark.slow
@pytest.mark.parametrize(
    "forward",
    [test_codec.in_scan, test_codec.in_cond, test_codec.in_vmap, test_codec.chosen_by_the_data, beyond_the_evaluator],
)
def test_any_pass_is_coded_at_its_estimate(forward):
    assert_codes_as_estimated(forward, W, ROWS)


def two_passes(w, x, code, nudge=lambda scale: scale):
    first = code(x[:, :3], d.Normal(0, 3))
    return code(x[:, 3:], d.Normal(first @ w, nudge(3 + abs(first))))


def test_a_difference_in_the_last_bit_of_one_scale_is_refused():
    coder, data = assert_codes_as_estimated(two_passes, W, ROWS)
    assert pickle.loads(pickle.dumps(coder)).compress(ROWS) == data
    assert np.array_equal(DerivedCodec(two_passes, W).decompress(data), coder.decompress(data))

    def elsewhere(w, x, code):
        return two_passes(w, x, code, lambda scale: scale.at[0, 2, 7].set(jnp.nextafter(scale[0, 2, 7], 99)))

    with pytest.raises(BadFileError, match=r"written on the device.*numbers here differ"):
        DerivedCodec(elsewhere, W, portable=False).decompress(data)


def test_raster_order_shares_its_programs_and_copies_to_the_host_once_a_diagonal(monkeypatch):
    y = 3 * np.random.default_rng(0).normal(size=(5, 11, 2)).astype("f4")
    variables = drawn(Raster().init, y[None], quantize)
    traces = TraceCache(Raster().apply, variables, "lax")
    executor, larger = (traces.executor(shape, Given(), portable=False) for shape in (y.shape, (9, 20, 2)))
    wanted = executor.decode(executor.encode(y[None]))
    assert np.abs(wanted[0] - y).max() < 0.501 and len(executor.compiled()) == len(larger.compiled())

    copies, device_get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda x: copies.append(x.shape) or device_get(x))
    monkeypatch.setattr(evaluator, "apply", None)
    tile = executor.encode(y[None])
    assert len(copies) == 1 + (diagonals := 11 + 3 * 4)
    assert np.array_equal(executor.decode(tile), wanted) and len(copies) == 1 + 2 * diagonals
    for program, shapes in executor.compiled().items():
        assert jax.jit(program.function).trace(*shapes).lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.slow
def test_a_picture_says_that_it_was_written_on_the_device():
    image = photo(32, 48)
    model = Model(as_config(Gated()), drawn(Gated().init, np.zeros((1, 16, 16, 3), "f4"), quantize)["params"])
    codec = mlic_jax.Codec(*model)
    file = container.unpack(data := encode(coder_for(model, portable=False), Picture(image)))
    assert file.chunks["device"] == b"cpu" and "device" not in container.unpack(codec.compress(image)).chunks
    np.testing.assert_allclose(codec.decompress(data), codec.decompress(codec.compress(image)), atol=1)
    with pytest.raises(BadFileError):
        codec.decompress(container.pack(file._replace(chunks={"tiling": file.chunks["tiling"]})))
