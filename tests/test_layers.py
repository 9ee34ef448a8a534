"""`mlic_jax.layers`, against PyTorch."""

import ast
import re
import runpy

import flax.linen as nn
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError, layers
from mlic_jax import distributions as d
from tests.baselines import stand_ins
from tests.helpers import ROOT, photo

X = np.random.default_rng(0).normal(size=(2, 9, 12, 4)).astype(np.float32)


def assert_same(ours, theirs, channels_last=False):
    import torch

    with torch.no_grad():
        for weight in theirs.parameters():
            weight += 0.1 * torch.randn_like(weight)
        x = torch.tensor(X)
        wanted = theirs(x) if channels_last else theirs(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    params = layers.from_torch(ours, {name: value.numpy() for name, value in theirs.state_dict().items()}, "")
    result = ours.apply({"params": params}, X)
    assert result.shape == wanted.shape
    np.testing.assert_allclose(result, wanted, atol=2e-5)


@pytest.mark.torch
@pytest.mark.parametrize("stride", [1, 2, 3, (1, 2)])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 7, (1, 5)])
def test_convolutions_pad_as_pytorchs_do(size, stride):
    from torch.nn import Conv2d, ConvTranspose2d

    usual = tuple((np.broadcast_to(size, 2) - 1) // 2)
    assert_same(layers.Conv(6, size, stride), Conv2d(4, 6, size, stride, usual))
    assert_same(layers.Conv(6, size, stride, (0, 3), use_bias=False), Conv2d(4, 6, size, stride, (0, 3), bias=False))
    for padding, extra in ((0, 0), (usual, 0), (2, tuple(np.broadcast_to(stride, 2) - 1))):
        theirs = ConvTranspose2d(4, 6, size, stride, padding, extra)
        assert_same(layers.ConvTranspose(6, size, stride, padding, extra), theirs)


@pytest.mark.torch
def test_the_other_layers_and_the_defaults_are_pytorchs_and_compressais():
    import torch

    from tests.baselines import theirs

    library = theirs.compressai()
    for size, stride in ((5, 2), (3, 2), (3, 1), (9, 4)):
        assert_same(layers.ConvTranspose(6, size, stride), library.models.utils.deconv(4, 6, size, stride))
    assert_same(layers.ConvTranspose(6, 4, 2), torch.nn.ConvTranspose2d(4, 6, 4, 2, 1))
    assert_same(layers.ConvTranspose(6, 4, 4, 0), torch.nn.ConvTranspose2d(4, 6, 4, 4))
    assert_same(layers.Conv(4, 5, groups=4), torch.nn.Conv2d(4, 4, 5, padding=2, groups=4))
    assert_same(layers.Conv(6, dilation=2, groups=2), torch.nn.Conv2d(4, 6, 3, padding=2, dilation=2, groups=2))
    assert_same(layers.Subpixel(5, 3), library.layers.subpel_conv3x3(4, 5, 3))
    assert_same(layers.Dense(5), torch.nn.Conv2d(4, 5, 1))
    assert_same(layers.Dense(5), torch.nn.Linear(4, 5), channels_last=True)
    assert_same(nn.LayerNorm(epsilon=1e-5), torch.nn.LayerNorm(4), channels_last=True)
    assert_same(nn.GroupNorm(2, epsilon=1e-5), torch.nn.GroupNorm(2, 4))
    for inverse in (False, True):
        assert_same(layers.GDN(inverse), library.layers.GDN(4, inverse))


@pytest.mark.torch
def test_the_porting_page_runs_as_it_stands(tmp_path, monkeypatch):
    import torch

    from tests.baselines import theirs

    monkeypatch.chdir(tmp_path)
    image = photo(64, 128)
    x = image[None] / np.float32(255)
    model = theirs.stand_in("mbt2018-mean", x)
    torch.save({"epoch": 1, "net": model.state_dict()}, "theirs.pth.tar")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/from-pytorch.md").read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    page = runpy.run_path("page.py", {"theirs": model, "x": x})
    assert len(blocks) == 3 and page["out"]["x_hat"].std() > 0.03
    codec = mlic_jax.load("ported.safetensors")
    assert np.median(np.abs(codec.decompress(codec.compress(image)) - 255 * page["x_hat"][0])) < 0.3


@pytest.mark.parametrize("spelling", [r"\1.", r"_\1.", None])
def test_an_entropy_bottleneck_loads_in_every_spelling(spelling):
    state = stand_ins.state_dict("mbt2018-mean")
    wanted = mlic_jax.load(stand_ins.HERE / "mbt2018-mean.pth.tar").params["prior"]
    spelling = spelling or (lambda match: {"m": "_matrix", "b": "_bias", "f": "_factor"}[match[1][0]])
    tensors = {re.sub(r"(matrices|biases|factors)\.", spelling, name): value for name, value in state.items()}
    np.testing.assert_equal(layers.from_torch(d.Factorized, tensors, "entropy_bottleneck"), wanted)


def test_what_cannot_be_loaded_is_named():
    with pytest.raises(MlicError, match=r"missing tensor 'g_a\.1\.weight'"):
        layers.from_torch(nn.Sequential([nn.relu, layers.Conv(3)]), {}, "g_a")
    with pytest.raises(MlicError, match="does not know Conv"):
        layers.from_torch(nn.Conv, {}, "g_a")
    with pytest.raises(MlicError, match="more layers"):
        layers.from_torch(d.Factorized, {"z.matrices.5": X}, "z")


def test_the_baselines_use_only_the_public_interface():
    public = {"mlic_jax": mlic_jax.__all__, "mlic_jax.layers": layers.__all__}
    for path in (ROOT / "mlic_jax/baselines").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and re.match(r"mlic_jax(?!\.baselines)", node.module):
                assert {alias.name for alias in node.names} <= set(public.get(node.module, ())), path.name
