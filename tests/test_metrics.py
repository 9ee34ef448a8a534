import jax
import numpy as np
import pytest

from mlic_jax import MlicError, metrics
from mlic_jax.images import fidelity
from tests.helpers import photo


def pair(height, width, noise):
    a = photo(height, width)[None].astype(np.float32) / 255
    return a, (a + noise * np.random.default_rng(0).normal(size=a.shape)).clip(0, 1).astype(np.float32)


@pytest.mark.torch
@pytest.mark.parametrize("height, width", [(256, 256), (161, 161), (375, 501), (512, 768)])
def test_ms_ssim_equals_pytorch_msssim(height, width):
    import pytorch_msssim
    import torch

    for noise in (0.004, 0.05, 1):
        a, b = pair(height, width, noise)
        theirs = pytorch_msssim.ms_ssim(*(torch.from_numpy(x).permute(0, 3, 1, 2) for x in (a, b)), data_range=1)
        assert metrics.ms_ssim(a, b).item() == pytest.approx(theirs.item(), abs=2e-5)
        a, b = (np.rint(255 * x[0]).astype(np.uint8) for x in (a, b))
        theirs = pytorch_msssim.ms_ssim(*(torch.from_numpy(x[None]).float().permute(0, 3, 1, 2) for x in (a, b)))
        assert fidelity.ms_ssim(a, b) == pytest.approx(theirs.item(), abs=2e-5)


@pytest.mark.slow
def test_ms_ssim_has_a_finite_gradient_even_on_an_inverted_picture():
    a, b = pair(176, 176, 0.05)
    value_and_gradient = jax.jit(jax.value_and_grad(lambda b: metrics.ms_ssim(a, b).sum()))
    for other, low, high in ((a, 0.99999, 1.00001), (b, 0.5, 0.99), (1 - a, 0, 0), (0 * a, 0, 0.5)):
        value, gradient = value_and_gradient(other)
        assert low <= value <= high and np.isfinite(gradient).all()


@pytest.mark.slow
def test_the_ms_ssim_loss_leads_out_of_a_flat_zero_and_is_the_papers_elsewhere():
    a, b = pair(176, 176, 0.05)
    np.testing.assert_allclose(metrics.distortion("ms-ssim", a, b), 1 - metrics.ms_ssim(a, b), atol=1e-6)
    value_and_gradient = jax.jit(jax.value_and_grad(lambda b: metrics.distortion("ms-ssim", a, b).sum()))
    loss, gradient = value_and_gradient(1 - a)
    assert metrics.ms_ssim(a, 1 - a).item() == 0 and value_and_gradient(1 - a - gradient)[0] < loss


def test_ms_ssim_is_the_same_in_numpy():
    a, b = (np.rint(255 * x).astype(np.uint8) for x in pair(176, 176, 0.05))
    wanted = metrics.ms_ssim(a / np.float32(255), b / np.float32(255)).item()
    assert fidelity.ms_ssim(a[0], b[0]) == pytest.approx(wanted, abs=1e-5)


def test_ms_ssim_refuses_an_image_too_small_for_five_scales():
    with pytest.raises(MlicError, match="161"):
        metrics.ms_ssim(*pair(160, 200, 0))


def test_mse_of_pixels_does_not_wrap_around():
    assert fidelity.mse(np.zeros((130, 3, 3), np.uint8), np.full((130, 3, 3), 255, np.uint8)) == 255**2
