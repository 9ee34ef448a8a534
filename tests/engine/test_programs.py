import dataclasses
import re

import jax
import numpy as np
import pytest

from benchmarks.common import codec_calls
from mlic_jax import Codec
from mlic_jax.bitstream import range_coder, range_lax
from mlic_jax.bitstream.tables import model_tables
from mlic_jax.engine import programs
from mlic_jax.engine.programs import Program
from tests.helpers import SMALL, random_params


@pytest.mark.parametrize("which", [pytest.param("codec", marks=pytest.mark.slow), "paper"])
def test_the_entropy_path_holds_no_float_and_everything_lowers_for_accelerators(which, codec):
    wide = dataclasses.replace(SMALL, parameter_widths=(64,))  # enough for int8
    codec = codec if which == "codec" else Codec(wide, random_params(wide))
    calls, in_int8 = codec_calls(codec, "tpu"), False
    assert {key[0] for key in calls} >= {"g_a", "g_s", "h_a", "h_s", "slices_1"}
    for key, (program, arguments) in calls.items():
        exported = jax.export.export(jax.jit(program.function), platforms=["cuda", "tpu"])(*arguments)
        has_floats = bool(re.search(r"[<x]b?f\d\d>", exported.mlir_module()))
        assert has_floats == (key[0] in ("g_a", "g_s", "h_a")), key
        in_int8 |= "xi8>" in exported.mlir_module()
    assert in_int8  # whatever this host's CPU is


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
def test_a_stored_program_is_cheap_and_a_users_is_never_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    assert Program(None, lambda x: x + 1)(np.int32(1)) == 2 and not list(tmp_path.iterdir())
    Program("a", lambda x: x + 1, len)(np.arange(3, dtype=np.int32))
    program = Program("a", lambda x: x + 1, len)
    assert program.price(3, 10) < 1 < program.price(2, 10)


@pytest.mark.parametrize("environment", ["default", pytest.param("oldest JAX", marks=pytest.mark.tfc)])
def test_the_range_coder_still_works_in_a_later_process(environment, small_codec, tmp_path, monkeypatch):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("MLIC_COMPILE", "always")
    coder = range_coder.LaxCoder(model_tables("normal", small_codec.params["prior"]))
    indexes, values = np.arange(100, dtype=np.int32), np.arange(-50, 50, dtype=np.int32)
    for _ in range(2):
        for program in (range_lax.encode_chunk, range_lax.decode_chunk):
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
