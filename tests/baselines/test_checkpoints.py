"""Loading, with no PyTorch. CompressAI's models are at a small width."""

import hashlib
import json
import re

import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.cli import main
from mlic_jax.training import initialization
from mlic_jax.training.recipes import read_config
from mlic_jax.weights import store, zoo
from mlic_jax.weights.tensors import model_id, same
from mlic_jax.weights.torch_import import convert
from tests.baselines import stand_ins
from tests.data.test_benchmark_sets import server  # noqa: F401
from tests.helpers import photo, saved

SIZES = {"channels": 8, "latent_channels": 12}
SMALL = {
    **dict.fromkeys(("bmshj2018-factorized", "bmshj2018-hyperprior", "mbt2018-mean", "mbt2018"), SIZES),
    **{name: {"channels": 8} for name in ("cheng2020-anchor", "cheng2020-attn")},
    "elic2022": {"channels": 8, "groups": (2, 4, 6), "channel_widths": (224, 128)},
}
CHECKPOINT = stand_ins.HERE / "mbt2018-mean.pth.tar"  # `torch.save` of its `stand_ins.state_dict`


def some_in_ci(names):
    return [pytest.param(name, marks=[] if re.search("bmshj|mbt", name) else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", some_in_ci(SMALL))
def test_the_family_and_its_sizes_are_read_from_the_tensors_in_any_spelling(name):
    model = convert(state := stand_ins.state_dict(name))
    assert (model.config.name, dict(model.config.fields)) == (name, SMALL[name])
    for spelling in (
        {"^": "module.", r"\.(matrices|biases|factors)\.": r"._\1.", r"\.skip\.": ".downsample."},
        {r"\.matrices\.": "._matrix", r"\.biases\.": "._bias", r"\.factors\.": "._factor"},
    ):
        other = state
        for old, new in spelling.items():
            other = {re.sub(old, new, key): value for key, value in other.items()}
        assert other.keys() != state.keys() and model_id(convert(other)) == model_id(model)


@pytest.mark.parametrize("name", some_in_ci([*SMALL, "hpcm-base"]))
def test_a_missing_extra_misshapen_or_nan_tensor_is_refused_by_name(name):
    state = stand_ins.state_dict(name)
    learned = [key for key in state if key.endswith(("weight", "bias")) and not key.startswith("latent_codec.hyper")]
    telling = r"g_a\.(branch\.)?[06]\.(conv1\.)?\w+|h_s\.4\.\w+|context_net\.0\.bias|.*y1\.context_prediction\.bias"
    for key in filter(re.compile(telling).fullmatch, learned):
        for changed in ({}, {key: state[key][1:]}, {key: state[key] * np.nan}):
            with pytest.raises(MlicError, match=f"tensor '{key}'"):
                convert({other: value for other, value in state.items() if other != key} | changed)
    for key in ("g_a.3.conv_a.9.weight", "h_s.9.weight"):
        with pytest.raises(MlicError, match=f"unexpected tensor '{key}'"):
            convert(state | {key: np.zeros(3, "f4")})


@pytest.fixture
def mirror(server, monkeypatch, tmp_path):  # noqa: F811
    """The zoo, on loopback, with one small model."""
    digest = hashlib.sha256(data := CHECKPOINT.read_bytes()).hexdigest()[:8]
    monkeypatch.setattr(zoo, "ADDRESS", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path / "cache"))
    for metric in ("mse", "ms-ssim"):
        monkeypatch.setitem(zoo._FILES, ("mbt2018-mean", metric), (metric, f"00000000 11111111 {digest}"))
        server.files |= {f"/{metric}-3-{digest}.pth.tar": data, f"/{metric}-1-00000000.pth.tar": data}
    return server


def test_the_zoo_is_fetched_once_through_troubles_and_checked(mirror, tmp_path):
    mirror.troubles, mirror.cuts = [503], 1
    codec = mlic_jax.load("compressai:mbt2018-mean:3")
    assert same(codec.params, convert(stand_ins.state_dict("mbt2018-mean")).params) and len(mirror.requests) == 3
    assert store.read_model("compressai:mbt2018-mean:3:mse").config.lambdas == (0.0067,) and len(mirror.requests) == 3
    config = store.read_model("compressai:mbt2018-mean:3:ms-ssim").config
    assert (config.metric, config.lambdas) == ("ms-ssim", (8.73,))
    for quality, complaint in (("1", "did not have the hash"), ("2", "could not download .* put it in")):
        with pytest.raises(MlicError, match=complaint):
            mlic_jax.load(f"compressai:mbt2018-mean:{quality}")
    assert len(list((tmp_path / "cache/compressai").iterdir())) == 2
    for name in ("", "elic:1", "mbt2018", "mbt2018:9", "cheng2020-attn:7", "mbt2018:1:ssim", "mbt2018:1:mse:x"):
        with pytest.raises(MlicError, match=r"It has bmshj2018-factorized|Q from 1 to [68]"):
            mlic_jax.load(f"compressai:{name}")


@pytest.mark.slow
def test_every_command_and_init_take_a_name_from_the_zoo(mirror, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set").mkdir()
    (tmp_path / "set/a.png").write_bytes(saved(photo(40, 56)))
    for line in (
        "compress set/a.png -o a.mlic --model ZOO",
        "import-torch ZOO -o m.safetensors",
        "decompress a.mlic -o b.png --model m.safetensors",
        "eval --dataset set --model ZOO --out scores.json --save-images seen",
        "complexity --model ZOO --out costs.json",
    ):
        assert main(line.replace("ZOO", "compressai:mbt2018-mean:3").split()) == 0, capsys.readouterr().err
    scores, costs = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("scores", "costs"))
    assert scores["results"]["bytes"] == [(tmp_path / "a.mlic").stat().st_size]
    macs = {row["module"]: row["macs"] for row in costs["modules"]}
    assert macs["h_s"] == 8 * 12 * 25 * (8 * 12 + 4 * 12 * 18) + 32 * 48 * 9 * 18 * 24
    settings = {f"model.{key}": value for key, value in SIZES.items()} | {"init": "compressai:mbt2018-mean:3"}
    assert same(
        initialization.starting_params(read_config("mbt2018-mean", settings=settings)), mlic_jax.load(CHECKPOINT).params
    )
