"""One stream, another g_s."""

import dataclasses

import jax
import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.cli import main
from mlic_jax.forward.parts import MLICPlusPlus
from mlic_jax.model.families import family_of
from tests import own_networks  # noqa: F401
from tests.derived.models import Gated, drawn
from tests.helpers import SMALL, latents_of, photo, random_params

IMAGE = photo(40, 56)


def nudged(codec, part, config=None):
    params = {**codec.params, part: jax.tree.map(lambda x: x * np.float32(1.05), codec.params[part])}
    return mlic_jax.Codec(config or codec.config, params)


@pytest.fixture(scope="module")
def gated():
    return mlic_jax.Codec(Gated(), drawn(Gated().init, np.zeros((1, 16, 16, 3), "f4"), mlic_jax.quantize))


@pytest.mark.parametrize("which, part", [("codec", "g_s"), ("small_codec", "g_s"), ("gated", "ConvTranspose_1")])
def test_the_picture_is_the_one_that_the_other_model_makes_of_its_own_file(which, part, request):
    codec = request.getfixturevalue(which)
    tuned = nudged(codec, part)
    data = codec.compress(IMAGE)
    picture = codec.decompress(data, synthesis=tuned)
    np.testing.assert_array_equal(picture, tuned.decompress(tuned.compress(IMAGE)))
    np.testing.assert_array_equal(picture, next(codec.decompress_many([data], synthesis=tuned)))
    assert (picture != codec.decompress(data)).any()


def test_a_quality_keeps_the_meaning_that_its_writer_gave_it(codec):
    other = mlic_jax.Codec(codec.config, codec.params, lambdas=(0.01, 0.02))
    data = codec.compress(IMAGE, 7)
    np.testing.assert_array_equal(codec.decompress(data, synthesis=other), codec.decompress(data))


def test_the_synthesis_may_be_another_network(small_codec):
    config = dataclasses.replace(SMALL, transforms="whole")
    whole = mlic_jax.Codec(config, random_params(config) | {k: small_codec.params[k] for k in ("h_s", "mem", "prior")})
    for writer, other in ((small_codec, whole), (whole, small_codec)):
        y_hat = latents_of(writer, data := writer.compress(IMAGE))
        g_s = family_of(other.config).transform("g_s", other.config)
        x_hat = jax.jit(g_s.apply)({"params": other.params["g_s"]}, y_hat[None], 1.0)[0, :40, :56]
        np.testing.assert_allclose(writer.decompress(data, synthesis=other), 255 * x_hat.clip(0, 1), atol=0.6)


def test_another_entropy_model_is_refused(codec, first, small_codec, gated):
    logistic = mlic_jax.Codec(dataclasses.replace(SMALL, distribution="logistic"), small_codec.params)
    cases = [
        (small_codec, nudged(small_codec, "h_s"), "h_s/conv0"),
        (small_codec, nudged(small_codec, "mem"), "mem/slices_0"),
        (small_codec, nudged(small_codec, "prior"), "prior/"),
        (small_codec, logistic, "model.distribution"),
        (small_codec, codec, "every rate"),
        (small_codec, gated, "registered model"),
        (gated, nudged(gated, "Factorized_0"), "Factorized_0/"),
        (gated, nudged(gated, "Dense_0"), "Dense_0/"),
    ]
    for writer, other, complaint in cases:
        with pytest.raises(MlicError, match=f"entropy models are not equal.*{complaint}"):
            writer.decompress(writer.compress(IMAGE), synthesis=other)
    with pytest.raises(MlicError, match="not equal"):  # it is the file's model that counts
        codec.decompress(first.compress(IMAGE), synthesis=nudged(codec, "g_s"))
    with pytest.raises(MlicError, match="synthesis must be a Codec"):
        codec.decompress(codec.compress(IMAGE), synthesis="runs/mine")


def test_the_command_takes_it(codec, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tuned = nudged(codec, "g_s")
    mlic_jax.save("tuned.safetensors", tuned.config, tuned.params)
    (tmp_path / "a.mlic").write_bytes(data := codec.compress(IMAGE))
    assert main(["decompress", "a.mlic", "--synthesis", "embedded-1"]) == 1 and not (tmp_path / "a.png").exists()
    assert "not equal" in capsys.readouterr().err
    assert main(["decompress", "a.mlic", "--synthesis", "tuned.safetensors"]) == 0
    np.testing.assert_array_equal(Image.open("a.png"), codec.decompress(data, synthesis=tuned))


@pytest.mark.slow
def test_equal_weights_under_other_settings_are_refused(small_codec):
    mlic_jax.register_model("as parts", MLICPlusPlus, multiple=16)
    configs = SMALL, dataclasses.replace(SMALL, distribution="logistic")
    writer, other = (mlic_jax.Codec(MLICPlusPlus(config), small_codec.params) for config in configs)
    with pytest.raises(MlicError, match=r"not equal.*settings"):
        writer.decompress(writer.compress(photo(32, 32)), synthesis=other)
