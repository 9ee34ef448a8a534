import concurrent.futures
import re

import jax
import numpy as np
import pytest

from benchmarks.common import codec_calls
from mlic_jax.coding import programs, range_coder
from mlic_jax.coding.programs import Program
from tests.helpers import photo


@pytest.mark.parametrize("which", ["codec", "small_codec"])
def test_the_entropy_path_holds_no_float_and_everything_lowers_for_accelerators(which, request):
    codec = request.getfixturevalue(which)
    calls = codec_calls(codec, photo())
    assert calls.keys() == codec._engine.programs.keys()
    for key, (program, arguments) in calls.items():
        exported = jax.export.export(jax.jit(program.function), platforms=["cuda", "tpu"])(*arguments)
        has_floats = bool(re.search(r"[<x]b?f\d\d>", exported.mlir_module()))
        assert has_floats == (key[0] in ("g_a", "g_s", "h_a")), key


def counting_program(name, traces):
    return Program(name, lambda x: (traces.append(name), x + 1)[1])


needs_cache = pytest.mark.skipif(not programs._RECENT_JAX, reason="programs are not stored with this JAX")


@needs_cache
def test_a_program_is_traced_once_and_survives_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    traces, x = [], np.arange(3, dtype=np.int32)
    assert [counting_program("a", traces)(x).tolist() for _ in range(2)] == [[1, 2, 3]] * 2 and traces == ["a"]
    (path,) = (tmp_path / "programs").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert counting_program("a", traces)(x).tolist() == [1, 2, 3] and traces == ["a", "a"]


@needs_cache
def test_loading_ahead_takes_a_stored_program_and_compiles_no_other(tmp_path, monkeypatch):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    Program("a", lambda x: x + 1, len)(np.arange(3, dtype=np.int32))
    program = Program("a", lambda x: x + 2, len)
    with concurrent.futures.ThreadPoolExecutor() as loaders:
        monkeypatch.setattr(programs, "_LOADERS", loaders)
        program.load_ahead(3), program.load_ahead(2)
    (path,) = (tmp_path / "programs").iterdir()
    path.unlink()
    assert program(np.arange(3, dtype=np.int32)).tolist() == [1, 2, 3]
    assert program(np.arange(2, dtype=np.int32)).tolist() == [2, 3]


@pytest.mark.parametrize("environment", ["default", pytest.param("oldest JAX", marks=pytest.mark.tfc)])
def test_the_range_coder_still_works_in_a_later_process(environment, small_codec, tmp_path, monkeypatch):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    coder, indexes, values = small_codec._coder, np.arange(100, dtype=np.int32), np.arange(-50, 50, dtype=np.int32)
    for _ in range(2):
        for program in (range_coder._encode, range_coder._decode):
            monkeypatch.setattr(program, "_executables", {})
        np.testing.assert_array_equal(coder.reader(coder.encode(indexes, values))(indexes), values)


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert counting_program("a", [])(np.int32(1)) == 2


@needs_cache
def test_the_cache_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    counting_program("first", [])(np.int32(1))
    (first,) = (tmp_path / "programs").iterdir()
    monkeypatch.setattr(programs, "CACHE_BYTES", 2.5 * first.stat().st_size)
    for name in "abc":
        counting_program(name, [])(np.int32(1))
    assert len(list((tmp_path / "programs").iterdir())) == 2 and not first.exists()
