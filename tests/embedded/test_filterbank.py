import jax
import numpy as np
from scipy.fft import dctn
from scipy.stats import ortho_group

from mlic_jax.embedded.filterbank import FilterBank
from mlic_jax.model.config import ModelConfig

BANK = FilterBank(ModelConfig(transforms="lapped", slices=(3, 765), residual_prediction=False))
random = np.random.default_rng(0)


def turned():
    return {
        "block_rotations": ortho_group.rvs(255, 3, random).astype("f4"),
        "edge_rotations": ortho_group.rvs(8, 2, random).astype("f4"),
        "log_stretch": random.uniform(-0.5, 0.5, 8).astype("f4"),
    }


def test_one_block_starts_as_the_dct():
    grey = random.normal(size=(16, 16))
    x = np.tile(grey[None, :, :, None], 3).astype("f4")
    y, _ = BANK.init_with_output(jax.random.key(0), x, method="analyse")
    wanted = np.append(dctn(grey, norm="ortho") * np.sqrt(3), np.zeros(512))
    np.testing.assert_allclose(np.sort(y.ravel()), np.sort(wanted), atol=1e-5)


def test_synthesis_undoes_analysis_at_any_rotation():
    variables, x = {"params": turned()}, random.normal(size=(2, 48, 32, 3)).astype("f4")
    y = BANK.apply(variables, x, method="analyse")
    np.testing.assert_allclose(BANK.apply(variables, y, method="synthesise"), x, atol=1e-4)


def test_a_flat_area_has_three_coefficients_at_any_rotation():
    y = BANK.apply({"params": turned()}, np.full((1, 48, 32, 3), [1, 2, 5], "f4"), method="analyse")
    assert np.flatnonzero(np.abs(y).max(axis=(0, 1, 2)) > 1e-3).tolist() == [0, 1, 2]


def test_one_block_is_orthonormal_at_any_rotation():
    basis = BANK.apply({"params": turned()}, np.eye(768, dtype="f4").reshape(768, 16, 16, 3), method="analyse")[:, 0, 0]
    np.testing.assert_allclose(basis.T @ basis, np.eye(768), atol=1e-5)


def test_blocks_overlap_from_the_start():
    x = random.normal(size=(1, 48, 32, 3)).astype("f4")
    y, variables = BANK.init_with_output(jax.random.key(0), x, method="analyse")
    assert np.abs(y[:, :1, :1] - BANK.apply(variables, x[:, :16, :16], method="analyse")).max() > 0.5
