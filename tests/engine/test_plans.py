import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from benchmarks.common import codec_programs
from mlic_jax import MlicError
from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.engine import plan_cache, tracing
from mlic_jax.engine.plan import Op
from mlic_jax.model import contexts, transforms
from mlic_jax.ops import layers
from mlic_jax.weights.store import read_embedded
from mlic_jax.weights.tensors import Model, shapes_of
from tests.helpers import SMALL, photo, random_params, run, saved

ONE_SLICE = dataclasses.replace(SMALL, slices=(4,), local_context="none", parameter_widths=(64,))


@pytest.mark.parametrize("name", [pytest.param("embedded-1", marks=pytest.mark.slow), "embedded-2"])
def test_a_shipped_plan_equals_a_fresh_trace(name):
    """If it does not, run `python -m scripts.trace_embedded`."""
    config, params = read_embedded(name)
    shipped, fresh = plan_cache.shipped(EMBEDDED_MODELS[name]), plan_cache.traced(config)
    assert shipped and shipped.shapes == fresh.shapes == shapes_of(params)
    assert shipped.networks.keys() == fresh.networks.keys()
    for network, ops in fresh.networks.items():
        for ours, theirs in zip(shipped.networks[network], ops, strict=True):
            if ours.name == theirs.name == "constant":  # a cosine's last bit differs between machines
                wanted = fresh.constants[theirs.options["name"]]
                np.testing.assert_allclose(shipped.constants[ours.options["name"]], wanted, atol=1e-6)
            else:
                assert ours == theirs and isinstance(ours, Op), network


SLIPS = {
    "mul": lambda x: x * x,
    "tanh": jnp.tanh,
    "reduce_max": lambda x: x - x.max(),
    "rev": lambda x: x[:, ::-1],
    "slice": lambda x: jnp.concatenate([x[:, 1:], x[:, :1]], axis=1),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_an_operation_with_no_exact_form_is_refused_with_its_line(slip, monkeypatch):
    def slipping(qkv, table, **options):
        return real(SLIPS[slip](qkv), table, **options)

    real = contexts.local_attention
    monkeypatch.setattr(contexts, "local_attention", slipping)
    with pytest.raises(
        MlicError, match=rf"test_plans.py:\d+ .called from .*model.*: {slip} leads to μ or σ.*forward pass"
    ):
        tracing.trace(dataclasses.replace(ONE_SLICE, local_context="attention"))


def test_a_codec_runs_the_model_as_it_now_is_and_leaves_no_plan_for_later_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    params, image = random_params(ONE_SLICE), photo(32, 32)

    def decoded():
        codec = mlic_jax.Codec(ONE_SLICE, params)
        return codec.decompress(codec.compress(image)).astype(int)

    stock = decoded()
    assert plan_cache.traced(ONE_SLICE) is plan_cache.traced(ONE_SLICE)
    with monkeypatch.context() as patch:
        patch.setattr(transforms, "gelu", layers.signed_log)
        x_hat = jax.jit(mlic_jax.MLIC(ONE_SLICE).apply)({"params": params}, image[None] / np.float32(255)).x_hat
        assert np.abs(decoded() - 255 * x_hat[0].clip(0, 1)).mean() < 0.5 < np.abs(decoded() - stock).mean()
    np.testing.assert_array_equal(decoded(), stock)
    assert not list(tmp_path.iterdir())


def test_the_embedded_models_import_no_jax(tmp_path):
    (tmp_path / "a.png").write_bytes(saved(photo(40, 50)))
    script = f"""
import os, sys, numpy, mlic_jax
from mlic_jax.cli import main
os.chdir({str(tmp_path)!r})
for model in ("embedded-2", "embedded-1"):
    for line in ("compress a.png", "decompress a.mlic -o b.png"):
        assert main([*line.split(), "-f", "--model", model]) == 0
codec = mlic_jax.load()
codec.decompress(codec.compress(numpy.zeros((9, 9, 3), "u1"), tune="perceptual"))
print("imported:", *{{"jax", "flax", "scipy", "matplotlib"}} & sys.modules.keys())
"""
    assert run("-c", script, MLIC_COMPILE="").stdout.endswith(b"imported:\n")


@pytest.mark.parametrize("which", [pytest.param("embedded-2", marks=pytest.mark.slow), "paper"])
def test_the_entropy_path_holds_no_float_and_everything_lowers_for_accelerators(which):
    model = Model(ONE_SLICE, random_params(ONE_SLICE)) if which == "paper" else read_embedded(which)
    names, in_int8 = set(), False
    for name, program, arguments in codec_programs(model, "tpu"):
        text = jax.export.export(jax.jit(program.function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
        assert bool(re.search(r"[<x]b?f\d\d>", text)) == (name not in ("h_s", "mem")), name
        names.add(name)
        in_int8 |= "xi8>" in text
    assert names == {"g_a", "g_s", "h_a", "h_s", "mem"} and in_int8  # whatever this host's CPU is
