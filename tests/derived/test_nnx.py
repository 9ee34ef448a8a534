"""An NNX class as a registered model."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from PIL import Image

import mlic_jax
from mlic_jax import MlicError
from mlic_jax import distributions as d
from mlic_jax.cli import main
from mlic_jax.training.recipes import read_config
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import same
from tests.helpers import ROOT, photo, run, with_devices
from tests.nnx_models import Small
from tests.training.models import logged, photos

X = photo(16, 24)[None] / np.float32(255)


def test_training_is_nnxs_own_training_mode():
    config = read_config("mlicpp", ["model.name=nnx", "model.rate=0"]).model
    params = architecture_of(config).initial_params(jax.random.key(0))
    x_hat, changed = jax.jit(config.forward_in_training)(params, X, mlic_jax.quantize, None, jax.random.key(1))

    model = config.module.to_nnx(config.variables(params))
    model.train()
    np.testing.assert_allclose(x_hat, nnx.jit(lambda model: model(X, mlic_jax.quantize))(model), atol=1e-5)
    statistics = changed["batch_stats"]["analysis"]["layers"]["1"]
    np.testing.assert_allclose(statistics["mean"], model.analysis.layers[1].mean[...], atol=1e-6)
    assert statistics["mean"].any() and changed["state"]["calls"] == 1


def test_dropout_follows_the_key_and_rests_outside_training():
    config = read_config("mlicpp", ["model.name=nnx", "model.rate=0.5"]).model
    params = architecture_of(config).initial_params(jax.random.key(0))
    training = jax.jit(lambda key: config.forward_in_training(params, X, mlic_jax.quantize, None, key)[0])
    one, again, other = (training(jax.random.key(seed)) for seed in (1, 1, 2))
    assert (one == again).all() and (one != other).any()
    without = read_config("mlicpp", ["model.name=nnx", "model.rate=0"]).model
    np.testing.assert_array_equal(*(jax.jit(c.forward)(params, X, mlic_jax.quantize) for c in (config, without)))


def test_an_object_from_a_loop_of_your_own_is_saved_with_its_settings(tmp_path):
    model = Small(6, rngs=nnx.Rngs(0))
    model.eval()
    mlic_jax.save(tmp_path / "m.safetensors", model, nnx.state(model))
    codec = mlic_jax.load(tmp_path / "m.safetensors")
    x_hat = nnx.jit(lambda model: model(X, mlic_jax.quantize))(model)
    np.testing.assert_allclose(codec.decompress(codec.compress(photo(16, 24))), 255 * x_hat[0].clip(0, 1), atol=0.6)
    module, variables = mlic_jax.read_weights(tmp_path / "m.safetensors")
    assert mlic_jax.Codec(module, variables).model_id == codec.model_id


class Varied(nnx.Module):
    def __init__(self, act=jnp.sin, gains=(5, 2), *, rngs):
        self.act, self.kept_otherwise = act, gains
        self.projection = jax.random.normal(rngs.params(), (3, 3))
        self.ends = np.array([1])
        self.linear = nnx.Linear(3, 3, rngs=rngs)

    def __call__(self, x, code, lmbda=None, given=None):
        y = jnp.concatenate(jnp.split(x @ self.projection, self.ends, axis=-1)[::-1], axis=-1)
        y_hat = code(self.kept_otherwise[0] * self.act(y), d.Normal(0 if given is None else given, 3))
        return self.linear(y_hat / self.kept_otherwise[1])


mlic_jax.register_model("varied", Varied, multiple=1)


def test_a_jax_array_is_stored_and_a_numpy_array_is_a_constant():
    model = Varied(rngs=nnx.Rngs(7))
    codec = mlic_jax.Codec(model, nnx.state(model))
    assert codec.config.variables(codec.params)["state"].keys() == {"projection"}
    x_hat = model(X, mlic_jax.quantize)
    np.testing.assert_allclose(codec.decompress(codec.compress(photo(16, 24))), 255 * x_hat[0].clip(0, 1), atol=0.6)


@pytest.mark.parametrize("arguments", [{"act": jnp.tanh}, {"gains": (5, 3)}])
def test_an_object_that_its_settings_would_not_rebuild_is_refused(arguments):
    model = Varied(**arguments, rngs=nnx.Rngs(0))
    with pytest.raises(MlicError, match="Look at act, gains"):
        mlic_jax.Codec(model, nnx.state(model))


@pytest.mark.slow
def test_it_trains_with_given_and_is_given_it_again(tmp_path):
    data = [{"x": X[0], "given": np.full(X.shape[1:], 2.0)}]
    mlic_jax.train("mlicpp", data, tmp_path, settings={"model.name": "varied", "steps": 1, "batch_size": 1})
    module, variables = mlic_jax.read_weights(tmp_path)
    given = np.full(X.shape, 2, "f4")
    bits = mlic_jax.estimate(module.apply, variables, X, given=given)[1]
    assert bits == mlic_jax.estimate(lambda model, x, code: model(x, code, given=given), module.to_nnx(variables), X)[1]
    assert bits != mlic_jax.estimate(module.apply, variables, X)[1]


def test_a_class_that_cannot_be_built_is_refused():
    class Bare(nnx.Module):
        def __init__(self, width=3):
            self.width = width

    with pytest.raises(MlicError, match="give it `rngs`"):
        mlic_jax.register_model("bare", Bare)
    with pytest.raises(MlicError, match=r"did you mean 'model\.width'"):
        read_config("mlicpp", ["model.name=nnx", "model.widht=3"])


@pytest.mark.slow
def test_it_trains_resumes_and_goes_through_every_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plugin = ["--plugin", "tests.nnx_models"]
    settings = ["model.name=nnx", "model.width=8", "batch_size=4", "crop=32", "warmup=0", "learning_rate=0.01"]
    for workdir, steps in (("whole", 200), ("run", 100), ("run", 200)):
        options = [f"--set={each}" for each in (*settings, f"steps={steps}", "log_every=50")]
        places = f"--data={photos(tmp_path)}", f"--workdir={workdir}"
        run(ROOT / "train.py", "--config=mlicpp", *places, *options, *plugin, **with_devices(2))
    (module, variables), (_, unbroken) = (mlic_jax.read_weights(name) for name in ("run", "whole"))
    losses = [line["loss"] for line in logged(tmp_path) if "loss" in line]
    assert same(variables, unbroken) and variables["state"]["calls"] == 200 and losses[-1] < losses[0] / 2

    for line in (
        "compress photos/a.png -o a.mlic --model run",
        "decompress a.mlic -o b.png --model run",
        "eval --dataset photos --model run --out scores.json",
        "complexity --model run",
    ):
        assert main([*line.split(), *plugin]) == 0
    x_hat, bits = mlic_jax.estimate(module.apply, variables, jnp.asarray(photo(64, 64)[None] / 255))
    size = json.loads((tmp_path / "scores.json").read_text())["results"]["bytes"][0]
    assert size - 46 == pytest.approx(float(bits[0]) / 8, rel=0.005, abs=3)
    np.testing.assert_allclose(Image.open("b.png"), 255 * x_hat[0].clip(0, 1), atol=0.6)
