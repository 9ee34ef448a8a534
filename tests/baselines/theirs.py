"""CompressAI's own models, with seeded stand-in weights. This needs PyTorch, and `pip install --no-deps compressai`."""

import functools
import re
import sys
import warnings
from unittest import mock

import numpy as np
import torch

from tests.baselines.stand_ins import noise

SIZES = {  # those of the zoo's lowest qualities
    "bmshj2018-factorized": {"N": 128, "M": 192},
    "bmshj2018-hyperprior": {"N": 128, "M": 192},
    "mbt2018-mean": {"N": 128, "M": 192},
    "mbt2018": {"N": 192, "M": 192},
    "cheng2020-anchor": {"N": 128},
    "cheng2020-attn": {"N": 128},
    "elic2022": {},
}
_UNUSED = """einops pandas pyntcloud torchvision torchvision.transforms
    torch_geometric torch_geometric.data torch_geometric.data.datapipes torch_geometric.transforms"""


@functools.cache
def compressai():
    """What only its point clouds and data sets need is mocked."""
    absent = {name: mock.MagicMock(BaseTransform=object) for name in _UNUSED.split() if name not in sys.modules}
    sys.modules.update(absent)
    try:
        with warnings.catch_warnings(action="ignore"):
            import compressai
    finally:
        for name in absent:
            del sys.modules[name]
    return compressai


def blank(name, **sizes):
    return compressai().registry.MODELS[name.replace("elic2022", "elic2022-official")](**sizes).eval()


def tensor(array):
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(array, -1, 1)))


def array(tensor):
    return np.moveaxis(tensor.detach().numpy(), 1, -1)


@torch.no_grad()
def stand_in(name, x):
    """Each layer is scaled on x [1, h, w, 3], so that symbols vary, scales fit them and no pixel is clipped."""
    model = blank(name, **SIZES[name])
    for key, weight in model.named_parameters():
        values = torch.from_numpy(noise(key, weight.shape))
        if key.endswith(("weight", "bias")):
            weight.copy_(values * (0.1 if key.endswith("bias") else 1))
        else:
            weight += values.abs() * 0.02 if key.endswith("gamma") else values * 0.2
    layers = {key: each for key, each in model.named_modules() if hasattr(each, "kernel_size")}
    pixels = [key for key in layers if key.startswith("g_s")][-1]
    last = "entropy_parameters.4" if any("entropy_parameters" in key for key in layers) else "h_s.4"

    def scale(key, layer, inputs, output):
        hooks.pop(key).remove()
        spread = 0.04 if key == pixels else 0.3 if key.endswith(last) or re.search(r"conv3|conv\.4", key) else 1
        layer.weight *= spread / output.std()
        if key == pixels:
            layer.bias[:] = 0.5
        elif key.endswith(last):
            has_means = name != "bmshj2018-hyperprior"
            scales = slice(len(layer.bias) // (1 + has_means))
            layer.weight[scales] /= 3
            layer.bias[scales] += (latents[0].square().mean() + has_means * spread**2).sqrt()
        return layer.forward(*inputs)

    hooks = {key: layer.register_forward_hook(functools.partial(scale, key)) for key, layer in layers.items()}
    latents = [model.g_a(tensor(x))]
    model(tensor(x))
    bottleneck = next(each for each in model.modules() if hasattr(each, "quantiles"))
    bottleneck.quantiles[:, 0, ::2] = torch.tensor([-200.0, 200.0])  # where its tables end
    model.update(force=True)
    return model


@torch.no_grad()
def round_trip(model, x):
    """The bytes in its strings, and x̂."""
    coded = model.compress(tensor(x))
    size = sum(len(each) for strings in coded["strings"] for each in strings)
    return size, array(model.decompress(coded["strings"], coded["shape"])["x_hat"])
