import dataclasses
import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest
import safetensors.numpy

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images.reading import read_picture
from mlic_jax.weights import store, torch_import
from mlic_jax.weights.tensors import model_id
from mlic_jax.weights.torch_reader import read_state_dict
from tests.helpers import ROOT, SMALL, astronaut, run, saved
from tests.reference import synthetic

SAVED = ROOT / "tests/weights/saved"  # written by torch.save: see make_saved.py


@pytest.fixture(scope="module")
def state():
    return synthetic.state_dict("2024")


@pytest.mark.parametrize("name", ["archive.pth.tar", "legacy.pth.tar", "bare.pth.tar"])
def test_files_that_torch_saved_are_read(name):
    tensors = mlic_jax.read_torch(SAVED / name)
    grid = np.arange(24).reshape(2, 3, 4)
    wanted = {"plain": grid, "transposed": grid.T, "view": grid[1, :, ::2], "scalar": 7, "empty": np.zeros((0, 3))}
    wanted |= dict.fromkeys(["half", "bfloat", "double", "long", "parameter"], grid)
    dtypes = {"half": "f2", "double": "f8", "long": "i8"}
    assert tensors.keys() == wanted.keys()
    for key, value in wanted.items():
        np.testing.assert_array_equal(tensors[key], np.asarray(value, dtypes.get(key, "f4")), strict=True)
        assert tensors[key].flags.writeable


def test_a_checkpoint_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with zipfile.ZipFile(tmp_path / "a.pth", "w") as archive:
        archive.writestr("a/data.pkl", pickle.dumps({"state_dict": Trap()}))
    with pytest.raises(MlicError, match="no state dictionary"):
        mlic_jax.load(tmp_path / "a.pth")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["archive.pth.tar", "legacy.pth.tar"])
def test_a_cut_checkpoint_is_refused(name):
    data = (SAVED / name).read_bytes()
    for length in range(0, len(data) // 2, 37):
        with pytest.raises(MlicError):
            list(map(np.asarray, read_state_dict(io.BytesIO(data[:length])).values()))


@pytest.mark.slow
@pytest.mark.parametrize("prefix, underscore", [("module.", "_"), ("", "")])
def test_every_spelling_gives_the_same_model(state, prefix, underscore):
    def respell(name):
        for old, new in (("_matrix", "matrices."), ("_bias", "biases."), ("_factor", "factors.")):
            name = name.replace(f"bottleneck.{old}", f"bottleneck.{underscore}{new}")
        return prefix + name

    buffers = [line.split("\t")[0] for line in (ROOT / "tests/reference/buffers.tsv").read_text().splitlines()[1:]]
    other = {respell(name): value for name, value in (state | dict.fromkeys(buffers, np.ones(3))).items()}
    assert model_id(torch_import.convert(other)) == model_id(torch_import.convert(state))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, value, complaint",
    [
        ("h_a.reduction.4.bias", None, "missing"),
        ("lrp_anchor.0.lrp_transform.6.weight", np.zeros(3), "unexpected"),
        ("local_context.2.fusion.weight", np.zeros((32, 64, 5, 5)), "shape"),
        ("g_a.analysis_transform.0.gdn.beta", np.full(192, np.nan), "NaN"),
    ],
)
def test_a_bad_tensor_is_named(state, name, value, complaint):
    broken = {key: tensor for key, tensor in (state | {name: value}).items() if tensor is not None}
    with pytest.raises(MlicError, match=complaint) as error:
        torch_import.convert(broken)
    assert name in str(error.value)


def test_weights_round_trip_with_their_config(small_codec, tmp_path):
    (tmp_path / "model.safetensors").write_bytes(store.to_bytes(store.Model(SMALL, small_codec.params)))
    for source in (tmp_path, str(tmp_path / "model.safetensors")):
        loaded = mlic_jax.load(source)
        assert (loaded.config, loaded.model_id) == (SMALL, small_codec.model_id)


def test_the_id_follows_what_decoding_depends_on(small_codec):
    def identify(params=small_codec.params, **changes):
        return model_id(store.Model(dataclasses.replace(SMALL, **changes), params))

    assert identify(lambdas=(8.73,), metric="ms-ssim") == identify() != identify(global_attention="vanilla")
    prior = small_codec.params["prior"]
    assert identify(small_codec.params | {"prior": prior | {"medians": prior["medians"] + 1e-6}}) != identify()


def test_other_files_are_refused_with_the_cause(small_codec, tmp_path):
    good = store.to_bytes(store.Model(SMALL, small_codec.params))
    newer = safetensors.numpy.save({}, {"mlic_jax": json.dumps({"version": 2})})
    short = store.to_bytes(store.Model(SMALL, small_codec.params | {"h_a": {}}))
    cases = {
        b"": "not a model",
        good[:-9]: "damaged",
        safetensors.numpy.save({}): "not a checkpoint of MLIC",
        newer: "upgrade",
    }
    for data, complaint in (cases | {short: "missing tensor 'h_a/conv0/bias'"}).items():
        (tmp_path / "m").write_bytes(data)
        with pytest.raises(MlicError, match=complaint):
            mlic_jax.load(tmp_path / "m")
    for source, complaint in ((tmp_path, "has no model.safetensors"), (tmp_path / "absent", "no such model")):
        with pytest.raises(MlicError, match=complaint):
            mlic_jax.load(source)


@pytest.mark.parametrize("name, recipe, limit", [("embedded-1", "tiny", 8e6), ("embedded-2", "embedded_2", 10e6)])
def test_an_embedded_model_is_sound_small_and_matches_its_config(name, recipe, limit):
    from mlic_jax.training.recipes import read_config

    path, known_id = store.EMBEDDED_MODELS[name]
    assert store.read_model(path).config == read_config(ROOT / f"configs/embedded/{recipe}.toml").model
    assert path.stat().st_size <= limit and mlic_jax.load(name).model_id == known_id


@pytest.mark.torch
def test_the_full_model_goes_from_torch_save_to_a_file_and_back(tmp_path):
    checkpoint, model, data = tmp_path / "full.pth.tar", tmp_path / "full.safetensors", tmp_path / "a.mlic"
    synthetic.save_checkpoint("2024", checkpoint, prefix="module.")
    (tmp_path / "a.png").write_bytes(saved(astronaut()))
    without_torch = "import sys; sys.modules['torch'] = None; from mlic_jax.cli import main; sys.exit(main())"
    run("-c", without_torch, "import-torch", checkpoint, "-o", model)
    run("-c", without_torch, "compress", tmp_path / "a.png", "--model", model)
    run("-c", without_torch, "decompress", data, "-o", tmp_path / "b.png", "--model", checkpoint)

    expected = np.load(ROOT / "tests/reference/expected_2024.npz")
    estimate = (expected["y_bits"].sum() + expected["z_bits"].sum()) / 8
    assert data.stat().st_size - 24 == pytest.approx(estimate, rel=0.005)
    theirs = np.round(expected["x_hat"][0].clip(0, 1) * 255).astype(np.uint8)
    ours = read_picture(tmp_path / "b.png").pixels
    assert psnr(astronaut(), ours) == pytest.approx(psnr(astronaut(), theirs), abs=0.01) and psnr(ours, theirs) > 30
