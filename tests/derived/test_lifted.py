"""An edited copy of `model/`, as a registered model."""

import contextlib
import dataclasses
import json

import flax.linen as nn
import jax
import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.cli import main
from mlic_jax.training.models import trainable
from mlic_jax.training.recipes import read_config
from mlic_jax.weights.architectures import changed_settings
from tests.derived.models import drawn
from tests.helpers import SMALL, copy_of_the_model, photo, random_params, run, saved
from tests.training.models import logged

IMAGE = photo(48, 80)
X = IMAGE[None] / np.float32(255)
ONE_SLICE = dataclasses.replace(SMALL, slices=(4,), local_context="none")
EDITS = {
    "the networks": {
        "model/contexts.py": ("return t + DepthRB(", "return nn.sigmoid(t) * DepthRB("),
        "model/transforms.py": ("x = up(x, 3, \"block7\")", "x = nn.sigmoid(up(x, 3, \"block7\"))"),
        "ops/layers.py": ("0.5 * jnp.tanh(x)", "0.25 * jnp.sin(x)"),
    },
    "the slice loop": {  # each second pass corrects the mean by the first one's surprise
        "model/entropy.py": (
            "anchors, second = model.predict_nonanchors(hyper, done, shared, first, quantize(i, ANCHORS, first))",
            "sent = quantize(i, ANCHORS, first)\n"
            "        anchors, second = model.predict_nonanchors(hyper, done, shared, first, sent)\n"
            "        second = second._replace(mean=second.mean + (sent - first.mean)[:, :, :1] / 3)",
        )
    },
    "the distributions and the rounding": {
        "model/priors.py": ("jax.lax.erfc(-x * 0.5**0.5) / 2", "0.5 + jnp.arctan(4 * x) / np.pi"),
        "model/densities.py": ("PRIOR_WIDTHS = (1, 3, 3, 3, 3, 1)", "PRIOR_WIDTHS = (1, 4, 4, 1)"),
        "model/quantizers.py": ("return round_through(offsets)", "return round_through(offsets + 1e-4)"),
    },
}  # fmt: skip


def config_of(copy, config=SMALL):
    return copy.ModelConfig(**changed_settings(config))


@pytest.mark.slow
@pytest.mark.parametrize("name", EDITS)
def test_files_follow_the_copys_own_forward_pass(name, tmp_path):
    copy = copy_of_the_model(tmp_path, EDITS[name])
    mlic_jax.register_model("lifted", copy.MLIC)
    model = copy.MLIC(config_of(copy, dataclasses.replace(SMALL, lambdas=(0.002, 0.05))))
    stock = random_params(dataclasses.replace(SMALL, lambdas=(0.002, 0.05)))
    params = stock | {"prior": drawn(model.init, X)["params"]["prior"]}
    mlic_jax.save(tmp_path / "m.safetensors", model, params)
    codec = mlic_jax.load(tmp_path / "m.safetensors")

    out = jax.jit(model.apply)({"params": params}, X, quality=5.0)
    size = float(out.y_bits.sum() + out.z_bits.sum()) / 8
    data = codec.compress(IMAGE, 5)
    assert len(data) - 48 == pytest.approx(size, rel=0.005, abs=3)
    np.testing.assert_allclose(codec.decompress(data), 255 * out.x_hat[0].clip(0, 1), atol=0.6)

    module, variables = mlic_jax.read_weights(tmp_path / "m.safetensors")
    assert isinstance(module, copy.MLIC)
    coder = mlic_jax.DerivedCodec(module.apply, variables)
    assert coder.decompress(coder.compress(X[0])).shape == IMAGE.shape


@pytest.mark.slow
def test_an_unedited_copy_trains_as_the_package_does(tmp_path):
    mlic_jax.register_model("lifted", copy_of_the_model(tmp_path, {}).MLIC)
    examples = list(photo(32, 128).reshape(32, 4, 32, 3).swapaxes(0, 1))
    settings = {"steps": 4, "batch_size": 2, "log_every": 1, "warmup": 0, "learning_rate": 1e-3}
    settings["model.lambdas"] = [0.002, 0.05]
    models = {
        "stock": {f"model.{key}": value for key, value in changed_settings(ONE_SLICE).items()},
        "copy": {"model.name": "lifted", "model.config": changed_settings(ONE_SLICE)},
    }
    for name, model in models.items():
        mlic_jax.train("mlicpp", examples, tmp_path / name, settings=settings | model)
    for ours, theirs in zip(logged(tmp_path, "stock"), logged(tmp_path, "copy"), strict=True):
        assert theirs | {"steps_per_second": 0} == pytest.approx(ours | {"steps_per_second": 0}, rel=1e-4)
    ours, theirs = (mlic_jax.read_weights(tmp_path / name)[1]["params"]["prior"]["medians"] for name in models)
    np.testing.assert_allclose(theirs, ours, atol=1e-3)
    assert ours.any()


@pytest.mark.slow
def test_the_commands_take_a_copy_that_has_gained_a_setting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edits = {
        "model/config.py": ("    window: int = 5", "    tint: float = 0\n    window: int = 5"),
        "model/transforms.py": ('x = up(x, 3, "block7")', 'x = up(x, 3, "block7") * 0 + self.config.tint'),
    }
    package = copy_of_the_model(tmp_path, edits).__name__
    (tmp_path / "mine.py").write_text(f"import mlic_jax, {package}\nmlic_jax.register_model('mine', {package}.MLIC)")
    (tmp_path / "set").mkdir()
    (tmp_path / "set/a.png").write_bytes(saved(IMAGE))
    settings = [f"model.config.{key}={json.dumps(value)}" for key, value in changed_settings(ONE_SLICE).items()]
    settings += ["model.name=mine", "model.config.tint=0.2", "model.remat=true", "steps=2", "batch_size=1", "crop=32"]
    for line in (
        "train --config mlicpp --data set --workdir run " + " ".join(f"--set={each}" for each in settings),
        "compress set/a.png -o a.mlic --model run",
        "decompress a.mlic -o b.png --model run",
        "eval --dataset set --model run --out scores.json",
        "complexity --model run",
    ):
        run("-m", "mlic_jax", *line.split(), "--plugin", "mine.py")
    assert (np.asarray(Image.open("b.png")) == 51).all()
    assert json.loads((tmp_path / "scores.json").read_text())["results"]["bytes"] == [
        (tmp_path / "a.mlic").stat().st_size
    ]
    line = "train --config mlicpp --data set --workdir other --plugin mine.py --set model.name=mine"
    assert main([*line.split(), "--set", "model.config.window=4"]) == 1  # the copy's own error, with no traceback


@pytest.mark.slow
@pytest.mark.parametrize(
    "edits, complaint, in_files_too",
    [
        ({"model/quantizers.py": ("round_through(offsets)", "round_through(2 * offsets) / 2")}, "fractions", True),
        ({"model/mem.py": ("send(quantizer(offsets,", "send(0.25 * quantizer(4 * offsets,")}, "fractions", True),
        ({"model/mlic.py": ("self.g_s(coded.y_hat", "self.g_s(coded.y")}, "a leak", True),
        ({"model/priors.py": ("distance = jnp.abs(offset)", "distance = offset**2")}, "`y_bits`.*in both", False),
        ({"model/mlic.py": ("y_hat - means, scales", "y_hat - means, 2 * scales")}, "`y_bits`.*in both", False),
        ({"model/priors.py": ('cdf, "z")', 'cdf, "w")')}, "sends as 'w' and the field `w_bits`", False),
    ],
)
def test_a_copy_whose_files_would_differ_from_its_training_is_refused(edits, complaint, in_files_too, tmp_path):
    copy = copy_of_the_model(tmp_path, edits)
    mlic_jax.register_model("lifted", copy.MLIC)
    settings = {"model.name": "lifted", "model.config": changed_settings(ONE_SLICE), "steps": 1}
    with pytest.raises(MlicError, match=complaint):
        mlic_jax.train("mlicpp", [photo(16, 16)], tmp_path / "run", settings=settings)
    assert not (tmp_path / "run").exists()
    with pytest.raises(MlicError, match=complaint) if in_files_too else contextlib.nullcontext():
        mlic_jax.Codec(copy.MLIC(config_of(copy, ONE_SLICE)), random_params(ONE_SLICE)).compress(IMAGE)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*EDITS, "a dead zone", "a total", "lapped"])
def test_a_sound_copy_passes_that_check(name, tmp_path, first):
    more = {
        "a dead zone": {"model/quantizers.py": ("round_through(offsets)", "round_through(0.6 * offsets)")},
        "a total": {
            "model/mlic.py": ("\n\ndef uniform_noise", "    total_bits = property(len)\n\n\ndef uniform_noise")
        },
    }
    mlic_jax.register_model("lifted", copy_of_the_model(tmp_path, (EDITS | more).get(name, {})).MLIC)
    config = first.config if name == "lapped" else SMALL
    run = read_config("mlicpp", settings={"model.name": "lifted", "model.config": changed_settings(config)})
    trainable(run).check_decodable()


def test_a_trellis_and_a_copy_that_sends_nothing_are_refused(tmp_path):
    class Old(nn.Module):
        def __call__(self, x, *, quality=None, noise_keys=None):
            return x

    with pytest.raises(MlicError, match=r"no sending\.py"):
        mlic_jax.register_model("lifted", Old)
    mlic_jax.register_model("lifted", copy_of_the_model(tmp_path, {}).MLIC)
    config = dataclasses.replace(ONE_SLICE, trellis=9, residual_prediction=False)
    with pytest.raises(MlicError, match="has a trellis"):
        mlic_jax.train(
            "mlicpp",
            [IMAGE],
            tmp_path / "run",
            settings={"model.name": "lifted", "model.config": changed_settings(config)},
        )


def test_a_forward_pass_may_name_its_arguments_as_mlic_does():
    class Similar(nn.Module):
        def __call__(self, x, coder, noise_keys=None):
            return coder(x, mlic_jax.distributions.Normal(0, 1))

    mlic_jax.register_model("similar", Similar, multiple=1)
    codec = mlic_jax.Codec(Similar(), {})
    np.testing.assert_array_equal(codec.decompress(codec.compress(IMAGE)), 255 * (IMAGE > 127))
