"""NumPy and compiled programs give the same files, and `auto` goes from one to the other unseen."""

import copy
import multiprocessing
import pickle
import threading
import time

import flax
import jax
import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.engine import entropy, programs, workload
from mlic_jax.engine.backend import Choice
from tests import golden
from tests.golden import derived
from tests.helpers import SMALL, latents_of, photo, random_params, run, saved


def wait_for_the_compiler():
    for thread in threading.enumerate():
        if thread.name == "mlic-compile":
            thread.join()


@pytest.mark.parametrize("which", ["small_codec", pytest.param("codec", marks=pytest.mark.slow)])
def test_files_cross_between_the_paths(which, request, monkeypatch):
    codec, decoded = request.getfixturevalue(which), {}
    for shape in ((107, 75), (1, 1), (128, 128)):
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


def test_a_short_job_compiles_nothing(tmp_path):
    (tmp_path / "a.png").write_bytes(saved(photo(200, 180)))
    script = f"""
import os, jax.monitoring
from mlic_jax.cli import main
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
os.chdir({str(tmp_path)!r})
for line in ("eval --dataset . -q 4", "eval --dataset . -q 4 --estimate", "compress a.png --preview p.png",
             "decompress a.mlic -o b.png", "attention a.png -o maps.png"):
    assert main(line.split()) == 0
print("compiled", sum("backend_compile" in name for name in events), end=" ")
jax.jit(lambda x: x + 1)(1)
print(sum("backend_compile" in name for name in events))
"""
    assert run("-c", script, MLIC_COMPILE="", MLIC_CACHE_DIR=str(tmp_path / "cache")).stdout.endswith(b"compiled 0 1\n")


def plain():
    end = time.thread_time() + 0.002
    while time.thread_time() < end:
        pass
    return "plain"


def forms_of(items, price, speedup=1000.0, warm_up=lambda: None):
    choice, forms = Choice(), []
    for _ in items:
        forms.append(choice.run(plain, lambda: "compiled", warm_up, lambda: price, speedup))
        wait_for_the_compiler()
    return forms


@pytest.mark.parametrize("cores", [2, 8])
def test_auto_compiles_once_the_work_done_or_waiting_has_earned_it(cores, monkeypatch):
    monkeypatch.setattr("mlic_jax.engine.threads.count", lambda: cores)
    monkeypatch.setenv("MLIC_COMPILE", "auto")
    assert set(forms_of(range(5), price=100)) == set(forms_of(workload.each(range(5), ""), price=100)) == {"plain"}
    assert forms_of(range(20), price=0.03)[-1] == "compiled"
    assert forms_of(workload.each(range(100_000), ""), price=100)[:2] == ["plain", "compiled"]
    assert set(forms_of(range(5), price=0, speedup=0.9)) == {"plain"}  # as on a canvas that is mostly padding
    assert set(forms_of(range(5), price=0, warm_up=lambda: 1 / 0)) == {"plain"}


def test_a_process_counts_only_its_share_of_a_list_as_waiting():
    for item in workload.each(range(30), ""):
        with workload.shared_among(4):
            assert workload.place() == (item // 4 + 1, 8)
            assert [workload.place()[1] for _ in workload.each("ab", "")] == [16, 16]
        assert workload.place() == (item + 1, 30)


def test_auto_gives_the_same_bytes_before_and_after_it_compiles(small_codec, monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", "auto")
    monkeypatch.setattr(entropy, "_COMPILING", 0)
    before = small_codec.compress(photo(128, 128))
    pixels = small_codec.decompress(before)
    wait_for_the_compiler()
    called, call = [], programs.Program.__call__
    monkeypatch.setattr(programs.Program, "__call__", lambda self, *rest: called.append(self.name) or call(self, *rest))
    assert small_codec.compress(photo(128, 128)) == before and (small_codec.decompress(before) == pixels).all()
    assert any("slices_1" in name for name in called) and not any("g_" in name[:4] or "h_a" in name for name in called)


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


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_works_or_says_to_use_spawn(small_codec, monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", "always")
    data = small_codec.compress(photo())
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pixels = pool.apply_async(small_codec.decompress, (data,)).get(60)
        assert np.abs(pixels.astype(int) - small_codec.decompress(data)).max() <= 1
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
