"""LPIPS and DISTS against their authors' packages, on the real weights."""

import io
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from mlic_jax import perceptual
from mlic_jax.perceptual import pretrained
from tests.helpers import photo, saved

pytestmark = pytest.mark.torch


def vgg16(**_):
    """What `torchvision.models.vgg16` gives them, straight from the published file."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open
    from torch import nn

    layers = []
    inputs = 3
    for width, depth in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
        for _ in range(depth):
            layers += [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU()]
            inputs = width
        layers.append(nn.MaxPool2d(2))
    features = nn.Sequential(*layers)
    with safe_open(
        hf_hub_download(pretrained.REPOSITORY, "model.safetensors", revision=pretrained.REVISION), "pt"
    ) as f:
        features.load_state_dict({name: f.get_tensor(f"features.{name}") for name in features.state_dict()})
    return types.SimpleNamespace(features=features)


@pytest.fixture
def theirs(monkeypatch):
    torchvision = types.SimpleNamespace(models=types.SimpleNamespace(vgg16=vgg16), transforms=None)
    monkeypatch.setitem(sys.modules, "torchvision", torchvision)
    import DISTS_pytorch
    import lpips

    with monkeypatch.context() as patch:
        patch.setattr(sys, "prefix", str(Path(DISTS_pytorch.__file__).parent))  # where it looks for weights.pt
        dists = DISTS_pytorch.DISTS()
    network = lpips.LPIPS(net="vgg", verbose=False)
    return {"lpips": lambda a, b: network(a, b, normalize=True), "dists": dists}


@pytest.mark.parametrize("name", ["lpips", "dists"])
@pytest.mark.parametrize("size", [(75, 109), (32, 801)], ids=["odd sides", "two windows"])
def test_it_is_within_1e_4_of_the_authors_package(theirs, name, size):
    import torch

    picture = photo(*size)
    jpeg = np.asarray(Image.open(io.BytesIO(saved(picture, "JPEG", quality=15))))
    x = np.stack([picture] * 3) / np.float32(255)
    x_hat = np.stack([jpeg, picture[::-1], np.full_like(picture, 128)]) / np.float32(255)
    with torch.no_grad():
        wanted = theirs[name](*(torch.from_numpy(batch).permute(0, 3, 1, 2) for batch in (x, x_hat))).numpy().ravel()
    assert wanted.min() > 0.05
    np.testing.assert_allclose(getattr(perceptual, name)(x, x_hat), wanted, rtol=0, atol=1e-4)
