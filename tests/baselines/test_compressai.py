"""Against CompressAI's own code, at full size."""

import functools

import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax.weights import store, zoo
from mlic_jax.weights.tensors import flatten
from tests.helpers import photo

pytestmark = pytest.mark.torch
RASTER = ["mbt2018", "cheng2020-anchor", "cheng2020-attn"]
NAMES = ["bmshj2018-factorized", "bmshj2018-hyperprior", "mbt2018-mean", *RASTER, "elic2022"]
IMAGE = photo(128, 192)
X = IMAGE[None] / np.float32(255)
HEADER = 35  # bytes, with the tiling


def their_coding(model, name):
    """ŷ and the estimated bits, as `compress` finds them. A raster model's `forward` reads round(y) in place of ŷ."""
    import torch

    from tests.baselines import theirs

    seen = []
    hook = model.g_s[0].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].clone()))
    with torch.no_grad():
        if name in RASTER:
            theirs.round_trip(model, X)
            context = model.context_prediction.register_forward_pre_hook(lambda *_: seen[0])
        likelihoods = model(theirs.tensor(X))["likelihoods"]
    hook.remove()
    if name in RASTER:
        context.remove()
    return seen[0], sum(float(-each.double().log2().sum()) for each in likelihoods.values())


def imported(model, path):
    import torch

    torch.save(model.state_dict(), path)
    return store.read_model(path)


@pytest.mark.parametrize("name", NAMES)
def test_a_checkpoint_gives_their_latents_pixels_bits_and_file_size(name, tmp_path):
    import torch

    from tests.baselines import theirs

    model = theirs.stand_in(name, X)
    config, params = imported(model, tmp_path / "m.pth.tar")
    assert config.name == name
    y_hat, their_bits = their_coding(model, name)
    with torch.no_grad():
        their_x_hat = theirs.array(model.g_s(y_hat))
        forward_bits = sum(float(-each.log2().sum()) for each in model(theirs.tensor(X))["likelihoods"].values())
    y_hat = theirs.array(y_hat)
    assert len(np.unique(y_hat.round())) >= 7 and 0 < their_x_hat.min() < their_x_hat.max() < 1
    assert their_x_hat.std() > 0.03

    g_s = jax.jit(functools.partial(config.module.apply, method=lambda module, y: module.g_s(y)))
    error = np.abs(g_s({"params": params}, y_hat) - their_x_hat).max()
    estimate = jax.jit(functools.partial(mlic_jax.estimate, config.forward))
    x_hat, (bits,) = estimate(params, X)
    assert error < 1e-4 and bits == pytest.approx(their_bits, rel=1e-3)
    assert np.median(np.abs(x_hat - their_x_hat)) < 1e-4  # so ŷ is theirs too, but for a rare tie

    codec, (their_size, _) = mlic_jax.Codec(config, params), theirs.round_trip(model, X)
    data = codec.compress(IMAGE)
    assert len(data) - HEADER == pytest.approx(their_size, rel=0.01)
    assert np.median(np.abs(codec.decompress(data) - 255 * their_x_hat[0])) < 0.3
    print(
        f"\n{name}: {sum(each.size for each in flatten(params).values()):,} parameters; x̂ {error:.1e}, "
        f"bits {bits / their_bits - 1:+.5%}, and {bits / forward_bits - 1:+.3%} from their forward(), "
        f"file {(len(data) - HEADER) / their_size - 1:+.2%}"
    )

    if name in ("bmshj2018-hyperprior", "mbt2018-mean"):  # once more, with half of the scales below their bound
        with torch.no_grad():
            model.h_s[4].bias[:96] -= 1
        bits = estimate(imported(model, tmp_path / "m.pth.tar").params, X)[1][0]
        assert bits == pytest.approx(their_coding(model, name)[1], rel=1e-3) and bits > 1.5 * their_bits


def test_the_zoos_table_is_theirs():
    from tests.baselines import theirs

    urls = theirs.compressai().zoo.image.model_urls
    assert len(urls) == 6
    for name, metrics in urls.items():
        for metric, qualities in metrics.items():
            for quality, url in qualities.items():
                assert f"{zoo.ADDRESS}/{zoo.find(f'compressai:{name}:{quality}:{metric}').file}" == url
