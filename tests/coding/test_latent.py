import pickle

import jax
import numpy as np
import pytest

from mlic_jax import BadFileError, EntropyModel, LatentCodec, MlicError, save
from mlic_jax.bitstream import container
from tests.helpers import SMALL, coder_of, forward, photo, random_params

PARAMS = random_params(SMALL)
CODER = LatentCodec(SMALL, PARAMS)


def latent(height, width):
    return 3 * np.random.default_rng(0).normal(size=(height, width, 8)).astype("f4")


@pytest.mark.parametrize("shape", [(1, 1), (7, 5), (1, 300), (130, 3)])
def test_a_latent_of_any_size_comes_back(shape):
    y_hat = CODER.decompress(CODER.compress(y := latent(*shape)))
    assert y_hat.shape == y.shape and y_hat.dtype == np.float32 and np.abs(y_hat - y).max() <= 1.001


@pytest.mark.slow
def test_a_trained_model_costs_its_estimate_and_writes_the_stream_of_a_picture(first):
    whole = forward(first, photo(128, 192), 5)[0]
    y = coder_of(first).runner.analyse(photo(128, 192), 5)
    out = jax.jit(EntropyModel(first.config).apply)({"params": first.params}, whole.y)
    np.testing.assert_array_equal(out.y_bits, whole.y_bits)
    data, estimate = (
        LatentCodec(first.config, first.params).compress(y),
        (out.y_bits.sum() + out.z_bits.sum()) / 8,
    )
    stream = container.unpack(first.compress(photo(128, 192), 5)).tiles[0].stream
    assert stream in data and len(data) == len(stream) + 25 and len(stream) == pytest.approx(float(estimate), rel=0.005)


def test_saving_an_entropy_model_as_a_whole_one_names_the_remedy(tmp_path):
    with pytest.raises(MlicError, match=r"EntropyModel's weights.*flax.serialization"):
        save(tmp_path / "m.safetensors", SMALL, {name: PARAMS[name] for name in ("h_a", "h_s", "prior", "mem")})


def test_the_entropy_models_own_weights_are_those_of_a_whole_model():
    own = jax.eval_shape(EntropyModel(SMALL).init, jax.random.key(0), latent(4, 4)[None])
    part = {name: PARAMS[name] for name in own["params"]}
    assert jax.tree.map(np.shape, own["params"]) == jax.tree.map(np.shape, part)
    for coder in (LatentCodec(SMALL, {"params": part}), pickle.loads(pickle.dumps(CODER))):
        assert coder.compress(latent(4, 4).astype("f8")) == CODER.compress(latent(4, 4))


@pytest.mark.parametrize(
    "y, complaint",
    [
        (latent(4, 4)[None], r"y\[0\]"),
        (latent(4, 4)[..., :7], r"\[height, width, 8\]"),
        (latent(4, 4).astype(int), "float"),
        (latent(0, 4), "from 1 to"),
        (np.broadcast_to(np.float32(0), (3000, 3000, 8)), "4,194,304"),
        (latent(4, 4) * np.nan, "NaN"),
        (latent(4, 4) * 1e5, "32,000"),
    ],
)
def test_a_bad_latent_is_refused(y, complaint):
    with pytest.raises(MlicError, match=complaint):
        CODER.compress(y)


def test_damaged_and_foreign_bytes_are_refused(small_codec):
    data = CODER.compress(latent(3, 3))
    flipped = [data[:i] + bytes([data[i] ^ 1 << i % 8]) + data[i + 1 :] for i in range(len(data))]
    resealed = [container.seal(each[:-4]) for each in flipped[:24]]
    for bad in (*flipped, *resealed, *(data[:i] for i in range(len(data))), data + b"\0", "text"):
        with pytest.raises(BadFileError):
            CODER.decompress(bad)
    with pytest.raises(BadFileError, match="need entropy model"):
        LatentCodec(SMALL, random_params(SMALL, 1)).decompress(data)
    with pytest.raises(BadFileError, match="which Codec reads"):
        CODER.decompress(small_codec.compress(photo()))
