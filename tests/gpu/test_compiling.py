"""XLA's real GPU compiler, with no card. Nothing here is run."""

import json
import re

import jax
import jax.numpy as jnp
import pytest

from benchmarks.common import codec_programs, on_device_programs, two_slices
from mlic_jax.check import subjects
from mlic_jax.forward.example import Example
from mlic_jax.runtime import compile_cache
from mlic_jax.runtime.programs import Program
from mlic_jax.training import fitting, hardware
from mlic_jax.training.recipes import read_config
from tests.helpers import SMALL_SETTINGS, run
from tests.perceptual.narrow import narrow_weights

pytestmark = pytest.mark.cuda


@pytest.fixture(autouse=True)
def uncached():
    with compile_cache.kept_in(None):
        yield


def assembly(program, arguments, folder):
    """Compiles it for an H100, and returns the PTX of each kernel."""
    lowered = program.lower(hardware.absent("h100").devices[0], *arguments)
    lowered.compile(program.options("gpu") | {"xla_dump_to": str(folder), "xla_dump_emitter_re": "ptx"})
    return [kernel for path in folder.glob("*.ptx") for kernel in path.read_text().split(".entry")[1:]]


def loses_a_minus_sign(kernel):
    """Whether it holds max(max(a, -b), c) or the same with min, which CUDA 12.9 and 13.0 assemble wrongly."""
    negated = set(re.findall(r"\bneg\.s32\s+(%r\d+)", kernel))
    extremes = re.findall(r"\b(max|min)\.s32\s+(%r\d+), (\S+), (\S+);", kernel)
    inner = {(kind, result) for kind, result, *inputs in extremes if not negated.isdisjoint(inputs)}
    return any((kind, each) in inner for kind, _, *inputs in extremes for each in inputs)


def test_the_faulty_pattern_is_found_where_it_is(tmp_path):
    program = Program(lambda a, b, c: jnp.maximum(jnp.maximum(a, -b), c))
    assert any(map(loses_a_minus_sign, assembly(program, [jax.ShapeDtypeStruct((64,), jnp.int32)] * 3, tmp_path)))


@pytest.mark.parametrize("model", [lambda: subjects.model("embedded"), two_slices], ids=["embedded", "paper"])
def test_the_codec_compiles_without_that_pattern(model, tmp_path):
    for number, (network, program, arguments) in enumerate(codec_programs(model(), "gpu")):
        kernels = assembly(program, arguments, tmp_path / str(number))
        assert kernels and not any(map(loses_a_minus_sign, kernels)), network


def test_a_codec_that_runs_wholly_on_the_device_compiles(tmp_path):
    calls = on_device_programs()
    assert calls and all(assembly(*call, tmp_path / str(number)) for number, call in enumerate(calls))


@pytest.mark.parametrize("cards, dtype", [(1, "float32"), (8, "bfloat16")])
def test_a_step_with_perceptual_losses_and_an_adversary_compiles(cards, dtype):
    losses = {"distortion": dict.fromkeys(("mse", "lpips", "dists", "wasserstein"), 1), "adversary.weight": 0.1}
    config = read_config(
        "mlicpp", SMALL_SETTINGS, losses | {"batch_size": 8, "crop": 64, "late_crop": 0, "dtype": dtype}
    )
    programs = fitting.compile_run(config, hardware.absent(f"h100:{cards}"), 0, narrow_weights(), Example((64, 64, 3)))
    text = programs.steps[64].program.as_text()
    assert not programs.refusal and programs.validation.fits and "cudnn" in text
    assert f"u8[{8 // cards},64,64,3]" in text and ("all-reduce" in text) == (cards > 1)


def test_a_dry_run_splits_what_does_not_fit_a_smaller_card():
    command = [
        "-m",
        "mlic_jax",
        "train",
        "--config=bmshj2018-factorized",
        "--set=batch_size=256",
        "--dry-run",
        "--json",
    ]
    [h100], [a100] = (json.loads(run(*command, "--on", name).stdout)["crops"] for name in ("h100", "a100-40"))
    assert (h100["accumulate"], a100["accumulate"]) == (1, 2) and h100["fits"] and a100["fits"]
    assert a100["gb"] == pytest.approx(h100["gb"] / 2, rel=0.1) and h100["gb"] > 0.75 * 42.3


def test_the_entropy_model_is_autotuned_whatever_the_flags():
    for network, program, _ in codec_programs(subjects.model("paper"), "gpu"):
        assert program.options("gpu").get("xla_gpu_autotune_level") == (4 if network in ("h_s", "mem") else None)
