"""A user's own model, with one set of weights for every rate."""

import io
import json
from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import distributions as d
from mlic_jax.cli import main
from mlic_jax.coding.coders import coder_for
from mlic_jax.evaluation.preview import draw_preview
from mlic_jax.forward.config import RegisteredConfig
from mlic_jax.images.picture import Picture
from mlic_jax.weights.store import read_model
from tests.helpers import photo, saved

IMAGE = photo(32, 48)


class Stepped(nn.Module):
    """Rounds the samples themselves, more finely for a higher λ. Mid grey costs least."""

    @nn.compact
    def __call__(self, x, code, lmbda):
        steps = 200 * jnp.sqrt(lmbda)[:, None, None, None]
        spread = self.param("spread", nn.initializers.ones, ())
        return code((x - 0.5) * steps, d.Normal(0.0, spread * steps)) / steps + 0.5


mlic_jax.register_model("stepped", Stepped, multiple=16)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("set").mkdir()
    Path("set/a.png").write_bytes(saved(IMAGE))
    config = RegisteredConfig.from_table({"name": "stepped", "lambdas": [0.002, 0.05]})
    mlic_jax.save("m.safetensors", config, {"spread": np.float32(0.3)})


@pytest.mark.slow
def test_each_mode_gives_the_whole_curve_and_is_named_in_tables(capsys):
    modes = {"portable": [], "on-device": ["--on-device"], "estimate": ["--estimate"]}
    for mode, flags in modes.items():
        assert main(["eval", "--dataset=set", "--model=m.safetensors", "--name=m", f"--out={mode}.json", *flags]) == 0
    reports = [json.loads(Path(f"{mode}.json").read_text()) for mode in modes]
    assert [report["mode"] for report in reports] == list(modes)
    portable, on_device, estimate = (report["results"] for report in reports)
    codec = mlic_jax.load("m.safetensors")
    assert portable["bytes"] == [len(codec.compress(IMAGE, quality)) for quality in range(1, 7)]
    assert on_device["bytes"] != portable["bytes"]  # such a file says what it is
    assert min(np.diff(portable["psnr-rgb"])) > 1
    for other in (on_device, estimate):
        assert other["psnr-rgb"] == pytest.approx(portable["psnr-rgb"], abs=0.01)
        assert np.diff(other["bpp"]) == pytest.approx(np.diff(portable["bpp"]), rel=0.02)  # less the header

    capsys.readouterr()
    assert main(["table", *(f"{mode}.json" for mode in modes)]) == 0
    names = [line.rsplit(maxsplit=1)[0] for line in capsys.readouterr().out.splitlines()[1:4]]
    assert names == ["m", "m (on device)", "m (estimated)"]


def test_a_model_may_come_from_hugging_face(monkeypatch):
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, **__: "m.safetensors")
    assert main(["eval", "--dataset=set", "--model=hf://owner/repo/m.safetensors", "--estimate", "--out=r.json"]) == 0
    results = json.loads(Path("r.json").read_text())["results"]
    assert results["model_id"] == [mlic_jax.load("m.safetensors").model_id] * 6


def test_the_preview_shows_where_its_bits_went():
    image = np.full((32, 48, 3), 128, np.uint8)
    image[16:, 32:] = 255
    data = mlic_jax.load("m.safetensors").compress(image)
    sheet = Image.open(io.BytesIO(draw_preview(coder_for(read_model("m.safetensors")), Picture(image), data)))
    cells = np.asarray(sheet.convert("L"))[-24::16, 2 * (sheet.width + 8) // 3 + 8 :: 16][:, :3]
    assert cells[1, 2] > 240 and (cells.ravel()[:5] == cells[0, 0]).all() and cells[0, 0] < cells[1, 2]
