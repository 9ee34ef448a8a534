"""The full model against the authors' PyTorch model, on the stand-in weights."""

import csv
import functools

import jax
import numpy as np
import pytest

from mlic_jax import MLIC, Codec
from mlic_jax.bitstream.tables import model_tables, scale_indexes
from mlic_jax.engine.fixed_point import to_fixed
from mlic_jax.evaluation.scores import psnr
from mlic_jax.model import mlic
from mlic_jax.model.contexts import LocalContext
from mlic_jax.ops import checkerboard
from mlic_jax.training.loss import rate_distortion
from mlic_jax.training.recipes import TrainConfig
from mlic_jax.weights import torch_names
from mlic_jax.weights.tensors import flatten
from mlic_jax.weights.torch_import import convert
from tests.helpers import ROOT, astronaut
from tests.reference.synthetic import state_dict

TOLERANCES = {"x_hat": 1e-5, "y_bits": 2e-3, "z_bits": 2e-5}


@functools.lru_cache(maxsize=1)
def reference(layout):
    expected = dict(np.load(ROOT / f"tests/reference/expected_{layout}.npz"))
    return convert(state_dict(layout)), expected.pop("image")[None] / np.float32(255), expected


def slice3_outputs(model, out, captured):
    """Each module's output at every position, though the model runs some on half of them."""
    calls = {
        name: module["__call__"][0] for name, module in captured["mem"]["slices_3"].items() if "__call__" in module
    }
    outputs = {"channel_context": calls["channel"]}
    outputs |= {f"global_{name}_context": calls[name] for name in ("inter", "intra")}
    outputs |= {name: np.tanh(calls[name]) / 2 for name in ("lrp_anchor", "lrp_nonanchor")}
    anchors = checkerboard.keep(out.y_hat[..., 96:128], checkerboard.ANCHORS)
    local = jax.jit(LocalContext(model.config).apply, static_argnums=2)
    on_anchors = local({"params": model.params["mem"]["slices_3"]["local"]}, anchors, checkerboard.ANCHORS)
    outputs["local_context"] = checkerboard.put(calls["local"], 0, 12, checkerboard.put(on_anchors, 1, 12))
    return {f"slice3_{name}": value for name, value in outputs.items()}


@pytest.mark.slow
@pytest.mark.parametrize("layout, count", [("2023", 116_716_928), ("2024", 83_501_408)])
def test_every_array_matches(layout, count):
    model, x, expected = reference(layout)
    assert model.config.layout == int(layout)
    # The authors also store two tail quantiles for each channel of z, which a search replaces here.
    assert sum(value.size for value in flatten(model.params).values()) + 2 * 192 == count

    def wanted(module, method):
        return method == "__call__" and (module.path == ("h_s",) or module.path[1:-1] == ("slices_3",))

    apply = jax.jit(functools.partial(MLIC(model.config).apply, capture_intermediates=wanted))
    out, state = apply({"params": model.params}, x)
    got = out._asdict() | {"hyper": state["intermediates"]["h_s"]["__call__"][0]}
    if layout == "2024":
        got |= slice3_outputs(model, out, state["intermediates"])
    for name in expected.keys() - {"train_loss", "train_bpp", "grad_norms"}:
        np.testing.assert_allclose(got[name], expected[name], rtol=0, atol=TOLERANCES.get(name, 5e-5), err_msg=name)


@pytest.mark.slow
def test_the_training_loss_and_every_gradient_norm_match(monkeypatch):
    model, x, expected = reference("2024")
    monkeypatch.setattr(mlic, "uniform_noise", lambda keys, like, stream: 0 * jax.lax.stop_gradient(like))
    gradient = jax.jit(jax.grad(functools.partial(rate_distortion, TrainConfig(model.config)), has_aux=True))
    gradients, (scores, _) = gradient(model.params, x, jax.random.split(jax.random.key(0), 1))
    np.testing.assert_allclose([scores["loss"], scores["bpp"]], [expected["train_loss"], expected["train_bpp"]], 1e-5)
    norms = {
        torch_names.MLIC.torch_name(name): np.linalg.norm(np.asarray(g, np.float64))
        for name, g in flatten(gradients).items()
    }
    with open(ROOT / "tests/reference/weights_2024.tsv") as table:
        names = [row["name"] for row in csv.DictReader(table, delimiter="\t")]
    np.testing.assert_allclose([norms[name] for name in names], expected["grad_norms"], rtol=1e-3, atol=1e-8)


@pytest.mark.slow
def test_a_file_from_the_full_model_follows_the_authors_floats():
    """Stand-in weights put many latents at the likelihood's floor of 30 bits, and an escape costs less than that."""
    model, _, expected = reference("2024")
    codec = Codec(*model)
    data = codec.compress(astronaut())
    indexes = scale_indexes(to_fixed(expected["scales"]).ravel())
    symbols = np.rint(expected["y"] - expected["means"]).astype(np.int32).ravel()
    y_bits, z_bits = (
        model_tables("normal", model.params["prior"]).bits(indexes, symbols).sum(),
        expected["z_bits"].sum(),
    )
    assert len(data) - 24 == pytest.approx((y_bits + z_bits) / 8, rel=0.005)
    assert len(data) - 24 <= 1.005 * (expected["y_bits"].sum() + z_bits) / 8
    theirs = np.round(expected["x_hat"][0].clip(0, 1) * 255).astype(np.uint8)
    assert psnr(astronaut(), codec.decompress(data)) == pytest.approx(psnr(astronaut(), theirs), abs=0.01)
