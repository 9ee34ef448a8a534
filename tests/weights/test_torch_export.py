import dataclasses
import re

import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError, ModelConfig
from mlic_jax.cli import main
from mlic_jax.model.priors import prior_logits
from mlic_jax.weights import torch_export, torch_import
from mlic_jax.weights.tensors import Model, model_id
from tests.helpers import ROOT, random_params, run
from tests.reference import synthetic

NARROW = ModelConfig(channels=8, slices=(64, 64), context_width=64, inter_head_width=32)


@pytest.fixture(scope="module")
def narrow():
    return Model(NARROW, random_params(NARROW))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["2024", "2023"])
def test_import_then_export_gives_back_every_tensor_and_the_authors_buffers(layout):
    state = synthetic.state_dict(layout)
    model = torch_import.convert(state)
    exported = torch_export.state_dict(model)
    rows = [line.split("\t") for line in (ROOT / "tests/reference/buffers.tsv").read_text().splitlines()[1:]]
    assert exported.keys() == state.keys() | {name for name, *_ in rows}
    for name, shape, dtype in rows:
        is_table = re.search("_offset|_cdf|scale_table", name)
        found = "x".join(map(str, exported[name].shape))  # a table's width depends on where its tails are cut
        assert exported[name].dtype == dtype
        assert found.split("x")[0] == shape.split("x")[0] if is_table else found == shape
    quantiles = exported.pop("entropy_bottleneck.quantiles")[:, 0]
    np.testing.assert_array_equal(quantiles[:, 1], state.pop("entropy_bottleneck.quantiles")[:, 0, 1])
    for name, tensor in state.items():
        np.testing.assert_array_equal(exported[name], tensor, err_msg=name, strict=True)
    tails = prior_logits(model.params["prior"], quantiles[:, ::2].T)
    np.testing.assert_allclose(tails, exported["entropy_bottleneck.target"][::2, None].repeat(192, 1), atol=1e-3)
    index = exported["local_context.3.relative_position_index"]
    assert (index[0, 0], index[0, 24], index[24, 0], index[5, 1]) == (40, 0, 80, 48)


def test_other_sizes_are_read_from_the_tensors_with_the_authors_heads(narrow):
    model = torch_import.convert(torch_export.state_dict(narrow))
    assert model.config == NARROW and model_id(model) == model_id(narrow)
    assert (NARROW.inter_heads(64), dataclasses.replace(NARROW, inter_head_width=0).inter_heads(64)) == (2, 1)


def test_compressais_spelling_loads(narrow):
    y = "latent_codec.y"
    table = {
        r"(h_[as])": r"latent_codec.\1",
        r"(entropy_bottleneck)": r"latent_codec.z.\1",
        r"channel_context\.(\d+)": rf"{y}.channel_context.y\1.channel_part",
        r"global_inter_context\.(\d+)": rf"{y}.channel_context.y\1.global_inter_part",
        r"local_context\.(\d+)": rf"{y}.latent_codec.y\1.spatial_context_nonanchor",
        r"global_intra_context\.(\d+)": rf"{y}.latent_codec.y\1.intra_channel_context_nonanchor",
        r"(entropy_parameters_\w+|lrp_\w+)\.(\d+)": rf"{y}.latent_codec.y\2.\1",
        r"gaussian_conditional": rf"{y}.latent_codec.y1.y.gaussian_conditional",
    }
    state = torch_export.state_dict(narrow)
    for theirs, other in table.items():
        state = {re.sub(f"^{theirs}", other, name): tensor for name, tensor in state.items()}
    assert {name.split(".")[0] for name in state} == {"g_a", "g_s", "latent_codec"}
    assert model_id(torch_import.convert(state)) == model_id(narrow)


@pytest.mark.parametrize(
    "changes, reason",
    [
        ({"lambdas": (0.01, 0.1)}, "variable rate"),
        ({"depth_rb": False}, "depth_rb"),
        ({"inter_head_width": 0}, "heads"),
    ],
)
def test_a_model_that_their_code_cannot_hold_is_refused_with_the_reason(narrow, changes, reason):
    with pytest.raises(MlicError, match=f"cannot hold.*{reason}"):
        torch_export.state_dict(narrow._replace(config=dataclasses.replace(NARROW, **changes)))


def test_the_ending_picks_the_format(codec, tmp_path, capsys):
    mlic_jax.save(source := tmp_path / "m.safetensors", codec.config, {"params": codec.params})
    for name, status in (("m.onnx", 1), ("m.NPZ", 1), ("m.pth", 1), ("m.weights", 0)):
        assert main(["export", str(source), "-o", str(tmp_path / name)]) == status
        assert (tmp_path / name).exists() == (status == 0)
    errors = capsys.readouterr().err
    assert "that format is not written" in errors and "'lapped'" in errors
    assert mlic_jax.load(tmp_path / "m.weights").model_id == codec.model_id


@pytest.mark.slow
def test_converting_weights_starts_no_backend(narrow, tmp_path):
    mlic_jax.save(source := tmp_path / "m.safetensors", *narrow)
    run("-m", "mlic_jax", "export", source, "-o", tmp_path / "n.safetensors", JAX_PLATFORMS="absent")
    assert (tmp_path / "n.safetensors").read_bytes() == source.read_bytes()


@pytest.mark.torch
def test_pytorch_reads_the_export_safely(narrow, tmp_path):
    import torch

    mlic_jax.save(source := tmp_path / "m.safetensors", *narrow)
    assert main(["export", str(source), "-o", str(target := tmp_path / "m.pth.tar")]) == 0
    state = torch.load(target, weights_only=True)["state_dict"]
    assert state["g_a.analysis_transform.6.weight"].shape == (128, 8, 3, 3)
    assert mlic_jax.load(target).model_id == mlic_jax.load(source).model_id


@pytest.mark.torch
def test_compressai_codes_with_the_exported_tables_as_with_its_own(narrow):
    """The authors' test script loads them through CompressAI, and codes without calling `update()`."""
    import torch

    from tests.baselines import theirs

    compressai, random = theirs.compressai(), torch.Generator().manual_seed(0)
    model = compressai.models.CompressionModel()
    model.entropy_bottleneck = prior = compressai.entropy_models.EntropyBottleneck(NARROW.channels)
    model.gaussian_conditional = normal = compressai.entropy_models.GaussianConditional(None)
    state = torch_export.state_dict(narrow)
    model.load_state_dict({k: torch.tensor(v) for k, v in state.items() if k.split(".")[0] in model._modules})
    scales = 0.11 * 2000 ** torch.rand(1, 8, 32, 32, generator=random)
    y, z = scales * torch.randn(scales.shape, generator=random), 2 * torch.randn(scales.shape, generator=random)
    y[0, 0, 0, 0] = z[0, 0, 0, 0] = 5000  # an escape

    def sizes():
        indexes = normal.build_indexes(scales)
        y_strings, z_strings = normal.compress(y, indexes), prior.compress(z)
        assert torch.equal(normal.decompress(y_strings, indexes), y.round())
        assert (prior.decompress(z_strings, (32, 32)) - z).abs().max() <= 0.501
        return len(y_strings[0]), len(z_strings[0])

    ours = sizes()
    model.update(force=True)
    assert ours == pytest.approx(sizes(), rel=0.005)
