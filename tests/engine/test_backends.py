"""The kernels and XLA read each other's files alike."""

import copy
import dataclasses
import functools
import multiprocessing
import os
import pickle
from unittest import mock

import flax
import jax
import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.engine import kernels, xla
from mlic_jax.runtime import backend
from tests import golden
from tests.golden import derived
from tests.helpers import SMALL, latents_of, photo, random_params, run


@pytest.mark.slow
@pytest.mark.parametrize("which, shapes", [("small_codec", [(107, 75)]), ("codec", [(107, 75), (1, 1), (128, 128)])])
def test_files_cross_between_the_back_ends(which, shapes, request, monkeypatch):
    codec, decoded = request.getfixturevalue(which), {}
    for shape in shapes:
        for writer in ("never", "always"):
            monkeypatch.setenv("MLIC_COMPILE", writer)
            data = codec.compress(photo(*shape))
            for reader in ("never", "always"):
                monkeypatch.setenv("MLIC_COMPILE", reader)
                decoded[reader] = latents_of(codec, data), codec.decompress(data).astype(int)
            np.testing.assert_array_equal(decoded["never"][0], decoded["always"][0])
            assert np.abs(decoded["never"][1] - decoded["always"][1]).max() <= 1


@pytest.mark.slow
def test_compiled_programs_open_the_golden_files(monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", "always")
    assert all(golden.check(folder) for folder in golden.HERE.glob("format[12]"))
    assert derived.check(golden.HERE / "format3")


@pytest.mark.parametrize("library", kernels.paths(), ids=lambda path: path.name.split("-")[2])
def test_every_instruction_set_opens_the_golden_files(library, monkeypatch):
    monkeypatch.setattr(kernels, "library", functools.cache(lambda: kernels.Library(library)))
    assert all(golden.check(golden.HERE / name) for name in ("format1", "embedded2"))


def test_an_unknown_mode_is_refused(codec, monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", "yes")
    with pytest.raises(MlicError, match="MLIC_COMPILE must be auto, always or never"):
        codec.compress(photo())


@pytest.mark.parametrize("mode", ["never", "always"])
def test_no_setting_of_jax_changes_a_result(mode, small_codec, monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", mode)
    data = small_codec.compress(photo())
    with jax.enable_x64(True), jax.disable_jit(), jax.numpy_rank_promotion("raise"), jax.transfer_guard("disallow"):
        fresh = mlic_jax.Codec(SMALL, small_codec.params)
        again, pixels = fresh.compress(photo()), fresh.decompress(data)
    assert again == data and (pixels == small_codec.decompress(data)).all()


@pytest.mark.slow
def test_no_setting_of_jax_outlives_its_process(tmp_path):
    script = "import mlic_jax, hashlib; from tests import golden, helpers; c = mlic_jax.load(golden.MODELS['small']);"
    script += "d = c.compress(helpers.photo(), effort=1); print(hashlib.md5(d + c.decompress(d).tobytes()).hexdigest())"
    usual = {"MLIC_COMPILE": "always", "MLIC_CACHE_DIR": str(tmp_path)}
    odd = {"JAX_ENABLE_X64": "1", "JAX_DISABLE_JIT": "1", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    assert run("-c", script, **usual, **odd).stdout == run("-c", script, **usual).stdout


def test_a_used_codec_and_an_opened_file_pickle(codec, tmp_path):
    data = codec.compress(photo())
    assert pickle.loads(pickle.dumps(codec)).compress(photo()) == copy.deepcopy(codec).compress(photo()) == data
    mlic_jax.register_pillow()
    (tmp_path / "a.mlic").write_bytes(data)
    with Image.open(tmp_path / "a.mlic") as opened:
        assert (np.asarray(pickle.loads(pickle.dumps(opened))) == codec.decompress(data)).all()


def compress_with(config):
    with mock.patch.dict(os.environ, MLIC_COMPILE="never"):
        return mlic_jax.Codec(config, random_params(config)).compress(photo())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_works_or_says_to_use_spawn(small_codec, monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", "always")
    data = small_codec.compress(photo())
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pixels = pool.apply_async(small_codec.decompress, (data,)).get(60)
        assert np.abs(pixels.astype(int) - small_codec.decompress(data)).max() <= 1
        other = dataclasses.replace(SMALL, channels=5)  # which the worker must trace for itself
        assert pool.apply_async(compress_with, (other,)).get(60) == compress_with(other)
        with pytest.raises(MlicError, match="spawn"):
            pool.apply_async(small_codec.compress, (photo(),), {"effort": 1}).get(60)


def test_new_weights_are_used_throughout():
    first, second = random_params(SMALL), random_params(SMALL, 1)
    codec, wanted = mlic_jax.Codec(SMALL, first), mlic_jax.Codec(SMALL, second).compress(photo())
    before = codec.compress(photo())
    first["h_s"]["conv0"]["bias"] += 1  # the caller's own arrays are not the codec's
    assert codec.compress(photo()) == before
    codec.params = second
    assert codec.compress(photo()) == wanted
    codec.params["h_s"]["conv0"]["bias"] += 1
    assert wanted != codec.compress(photo()) == mlic_jax.Codec(SMALL, codec.params).compress(photo())


def test_weights_come_in_any_usual_wrapping_or_are_refused_by_name(small_codec):
    params = small_codec.params
    for given in (
        {"params": params},
        flax.core.freeze(params),
        flax.core.freeze({"params": params}),
        jax.device_put(params),
    ):
        assert mlic_jax.Codec(SMALL, given).model_id == small_codec.model_id
    medians = params["prior"]["medians"]
    cases = {"'prior/medians' has shape": medians[:3], "'prior/medians' is a str": "a", "NaN": medians * np.nan}
    for complaint, value in cases.items():
        with pytest.raises(MlicError, match=complaint):
            mlic_jax.Codec(SMALL, params | {"prior": params["prior"] | {"medians": value}})
    for arguments, complaint in (
        ((SMALL, {}), "missing"),
        ((SMALL, None), "NoneType"),
        ((params, SMALL), "ModelConfig"),
    ):
        with pytest.raises(MlicError, match=complaint):
            mlic_jax.Codec(*arguments)


@pytest.mark.slow
def test_by_default_an_accelerator_gets_only_the_float_networks(monkeypatch):
    compiled, codec = [], mlic_jax.Codec(SMALL, random_params(SMALL))
    monkeypatch.delenv("MLIC_COMPILE", raising=False)
    with monkeypatch.context() as accelerator:
        accelerator.setattr(backend, "mode", lambda: "always")
        accelerator.setattr(xla, "Network", lambda *a, real=xla.Network: compiled.append(a[1]) or real(*a))
        pixels = codec.decompress(data := codec.compress(photo(40, 56))).astype(int)
    assert sorted(compiled) == ["g_a", "g_s", "h_a"] and np.abs(codec.decompress(data) - pixels).max() <= 1
