import dataclasses
import itertools
import json
import pickle

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import BadFileError, MlicError
from mlic_jax import distributions as d
from mlic_jax.bitstream import container
from mlic_jax.cli import main
from mlic_jax.engine import boxes
from mlic_jax.evaluation.scores import psnr
from mlic_jax.forward.parts import MLICPlusPlus
from mlic_jax.training import initialization
from mlic_jax.training.recipes import TrainConfig, read_config
from tests.derived.models import Gated, drawn
from tests.helpers import ROOT, SMALL, forward, photo, run, saved, with_devices

PLUGIN = ["--plugin", "tests.derived.models"]


class Pixels(nn.Module):
    """Codes the samples themselves, and spoils the edge of what it is given, as padded convolutions do."""

    steps: float = 255.0

    @nn.compact
    def __call__(self, x, code):
        scale = self.param("scale", nn.initializers.ones, ())
        x_hat = code(x * self.steps, d.Normal(self.steps / 2, scale * self.steps)) / self.steps
        return x_hat + 0.2 * jnp.pad(
            jnp.zeros((x.shape[1] - 2, x.shape[2] - 2, 1)), ((1, 1), (1, 1), (0, 0)), constant_values=1
        )


class Gate(nn.Module):
    @nn.compact
    def __call__(self, known, hyper):
        return nn.Conv(4, (3, 3))(known) * nn.sigmoid(nn.Dense(4)(hyper))


class WithGate(MLICPlusPlus):
    context: type = Gate


mlic_jax.register_model("pixels", Pixels, multiple=8, tile=128)
mlic_jax.register_model("with gate", WithGate, multiple=16)


@pytest.fixture(scope="module")
def gated():
    return mlic_jax.Codec(Gated(), drawn(Gated().init, np.zeros((1, 16, 16, 3), "f4"), mlic_jax.quantize))


def test_any_size_grey_and_alpha_come_back(gated):
    for image in (photo(1, 1), photo(17, 33)[..., 0], np.dstack([photo(17, 33), photo(17, 33)[..., 1]])):
        decoded = gated.decompress(gated.compress(image))
        assert decoded.shape == image.shape
    np.testing.assert_array_equal(decoded[..., 3], image[..., 3])
    assert pickle.loads(pickle.dumps(gated)).compress(image) == gated.compress(image)
    assert gated.decompress(gated.compress(image.astype("u2") * 16)).dtype == np.uint16
    with pytest.raises(MlicError, match="takes no"):
        gated.compress(image, quality=3)


def test_a_large_picture_goes_in_tiles_whose_edges_do_not_show():
    codec, image = mlic_jax.Codec(Pixels(), {"scale": 0.3}), photo(230, 150) // 2
    file = container.unpack(data := codec.compress(image))
    assert len(file.tiles) == 3 * 2 and max(max(boxes.extent_of(box)) for box in file.boxes) <= 128
    assert np.abs(codec.decompress(data).astype(int) - image)[1:-1, 1:-1].max() <= 3  # a tile's edge is off by 51


def test_tiles_cover_any_size_with_the_fewest_that_fit():
    for length in (*range(1, 700), 2048, 2049, 65535):
        for most, multiple in ((128, 1), (128, 64), (256, 256), (2048, 64)):
            side = boxes.even_side(length, most, multiple)
            spans = [box[0] for box in boxes.overlapping(length, 1, (side, side))]
            assert 64 <= side <= most and side % multiple == 0 and (spans[0].start, spans[-1].stop) == (0, length)
            assert all(a.stop - b.start == 32 < b.stop - b.start for a, b in itertools.pairwise(spans))
            assert len(spans) == 1 or (len(spans) - 1) * (most - 32) + 32 < length


def test_a_file_that_does_not_suit_its_model_is_refused(gated, small_codec):
    file, other = (container.unpack(codec.compress(photo(16, 16))) for codec in (gated, small_codec))
    bad = [file._replace(chunks={"tiling": container.TILING.pack(*sides)}) for sides in ((32, 64), (64, 5000))]
    for each in (*bad, file._replace(chunks={}), file._replace(quality=4), file._replace(height=32), other):
        with pytest.raises(BadFileError):
            gated.decompress(container.pack(each))
    with pytest.raises(BadFileError, match="do not suit"):
        small_codec.decompress(container.pack(other._replace(chunks=file.chunks)))


def test_every_command_takes_it(gated, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mlic_jax.save("m.safetensors", Gated(), gated.params)
    (tmp_path / "set").mkdir()
    (tmp_path / "set/a.png").write_bytes(saved(image := photo(40, 56)))
    for line in (
        "export m.safetensors -o n.safetensors",
        "compress set/a.png -o a.mlic --model m.safetensors --preview look.png",
        "decompress a.mlic -o b.png --model n.safetensors",
        "eval --dataset set --model m.safetensors --out real.json",
        "eval --dataset set --model m.safetensors --out guess.json --estimate",
        "complexity --model m.safetensors --out costs.json",
    ):
        assert main([*line.split(), *PLUGIN]) == 0
    assert main(["info", "a.mlic"]) == 0 and gated.model_id in capsys.readouterr().out
    real, guess, costs = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("real", "guess", "costs"))
    assert real["results"]["psnr-rgb"] == [psnr(image, np.asarray(Image.open("b.png")))]
    assert real["results"]["bytes"][0] - 46 == pytest.approx(guess["results"]["bpp"][0] * 40 * 56 / 8, abs=3)
    macs = {row["module"]: row["macs"] for row in costs["modules"]}
    assert (macs["Conv_0"], macs["Dense_0"], macs["Factorized_0"]) == (64 * 96 * 192 * 8, 64 * 96 * 16 * 16, 0)
    for line in ("export m.safetensors -o m.pth", "attention set/a.png --model m.safetensors -o maps.png"):
        assert main(line.split()) == 1 and "MLIC++" in capsys.readouterr().err
    mlic_jax.register_pillow(gated)
    Image.fromarray(image).save("p.mlic")
    assert np.array_equal(Image.open("p.mlic"), Image.open("b.png"))
    mlic_jax.register_pillow()


def test_a_config_sets_its_fields_and_refuses_others():
    config = read_config("mlicpp_mse_3", ["model.name=gated", "model.width=12"])
    assert (config.model.module.width, config.model.lambdas) == (12, (0.0067,))
    assert TrainConfig.from_table(json.loads(json.dumps(config.to_table()))) == config
    nested = read_config("mlicpp_mse_3", ["model.name=with gate", "model.config.window=3"]).model.module
    assert nested.config == mlic_jax.ModelConfig(window=3) and nested.context is Gate
    cases = {
        "model.widht=3": "did you mean 'model.width'",
        "model.width=wide": "whole number",
        "crop=72": "multiple of 16",
    }
    cases |= {"model.name=absent": "--plugin", "model.lambdas=[1,2]": "one positive", "remat=true": "nn.remat"}
    for setting, complaint in cases.items():
        with pytest.raises(MlicError, match=complaint):
            read_config("mlicpp_mse_3", ["model.name=gated", setting])
    with pytest.raises(MlicError, match="'context' cannot be stored"):
        mlic_jax.Codec(WithGate(context=None), {})


def test_training_refuses_a_leak_before_it_reads_or_writes_anything(tmp_path):
    settings = {"model.name": "gated", "model.leak": True}
    with pytest.raises(MlicError, match=r"models.py:\d+: a leak.*decodable = false"):
        mlic_jax.train("mlicpp_mse_3", tmp_path / "absent", tmp_path / "run", settings=settings)
    assert not (tmp_path / "run").exists()
    with pytest.raises(MlicError, match="absent"):
        mlic_jax.train("mlicpp_mse_3", tmp_path / "absent", tmp_path / "run", settings=settings | {"decodable": False})


@pytest.mark.slow
@pytest.mark.parametrize("which", ["small_codec", "first"])
def test_mlic_as_parts_is_the_papers_model(which, request):
    codec, image = request.getfixturevalue(which), photo(80, 48)  # an odd width in cells
    out, estimate, _ = forward(codec, image)
    coder = mlic_jax.DerivedCodec(MLICPlusPlus(codec.config).apply, {"params": codec.params})
    data = coder.compress(image / 255)
    assert len(data) - 28 == pytest.approx(estimate, rel=0.005, abs=2)
    np.testing.assert_allclose(coder.decompress(data), out.x_hat[0], atol=1e-4)


@pytest.mark.slow
def test_a_new_context_starts_as_the_trained_model_and_then_counts(small_codec, tmp_path, capsys):
    mlic_jax.save(path := tmp_path / "m.safetensors", SMALL, small_codec.params)
    config = read_config(
        "mlicpp", settings={"model.name": "with gate", "model.config": dataclasses.asdict(SMALL), "init": path}
    )
    params, image = initialization.starting_params(config), photo(80, 48)
    assert "18 tensors of mem did not fit" in capsys.readouterr().err
    codec = mlic_jax.Codec(config.model, params)
    np.testing.assert_allclose(codec.decompress(codec.compress(image)), forward(small_codec, image)[2], atol=1)
    bits = jax.jit(jax.grad(lambda p: mlic_jax.estimate(config.model.forward, p, image[None] / 255)[1][0]))(params)
    assert all(part["projection"]["kernel"].any() for name, part in bits["mem"].items() if name.startswith("own"))


@pytest.mark.slow
def test_a_gated_model_trains_on_two_devices_resumes_and_writes_files_at_its_estimate(tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/a.png").write_bytes(saved(photo(128, 192)))
    settings = ["model.name=gated", "batch_size=4", "crop=64", "warmup=0", "learning_rate=4e-3", "flips=true"]
    for steps in (300, 600):
        options = [f"--set={each}" for each in (*settings, f"steps={steps}")]
        places = f"--data={tmp_path}/set", f"--workdir={tmp_path}/run"
        said = run(ROOT / "train.py", "--config=mlicpp_mse_5", *places, *options, *PLUGIN, **with_devices(2)).stderr
    assert b"on 2 " in said and b"resuming at step 300" in said
    codec, image = mlic_jax.load(tmp_path / "run"), photo(512, 768)[::-1]
    x_hat, bits = mlic_jax.estimate(Gated().apply, {"params": codec.params}, image[None] / np.float32(255))
    data = codec.compress(image)
    assert len(data) - 46 == pytest.approx(float(bits[0]) / 8, rel=0.002) and len(data) > 5000
    assert (
        20
        < psnr(image, codec.decompress(data))
        == pytest.approx(psnr(image, np.rint(np.asarray(x_hat[0]).clip(0, 1) * 255).astype("u1")), abs=0.01)
    )


def test_an_estimate_of_a_leaky_model_comes_with_a_warning(gated, tmp_path, capsys):
    mlic_jax.save(tmp_path / "m.safetensors", Gated(leak=True), gated.params)
    (tmp_path / "a.png").write_bytes(saved(photo(16, 16)))
    assert main(["eval", "--dataset", str(tmp_path), "--model", str(tmp_path / "m.safetensors"), "--estimate"]) == 0
    assert "a leak" in capsys.readouterr().err


@pytest.mark.parametrize(
    "layer, remedy",
    [(lambda: nn.Dropout(0.5, deterministic=False), "Dropout_0"), (lambda: nn.BatchNorm(False), "batch_stats")],
)
def test_state_or_chance_outside_training_is_refused_with_a_remedy(layer, remedy, tmp_path):
    class Odd(nn.Module):
        @nn.compact
        def __call__(self, x, code):
            return code(layer()(nn.Dense(3)(x)), d.Normal(0, 1))

    mlic_jax.register_model("odd", Odd)
    with pytest.raises(MlicError, match=f"a `train` argument.*{remedy}"):
        mlic_jax.train("mlicpp", tmp_path, tmp_path / "run", settings={"model.name": "odd"})
