"""Against what the authors' code (lyq133/LIC-HPCM) computed in float64, from the stand-in weights at full size."""

import functools

import flax.linen
import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax.weights import torch_import
from mlic_jax.weights.tensors import flatten
from tests.baselines import stand_ins
from tests.helpers import photo


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hpcm-base", "hpcm-large"])
def test_a_checkpoint_gives_their_latents_pixels_and_bits(name):
    state, expected = stand_ins.state_dict(name), np.load(stand_ins.HERE / "hpcm_expected.npz")
    config, params = torch_import.convert(state)
    assert config.name == name and config.module == type(config.module)()

    def latents(params, x, code):
        def capture(call, arguments, options, context):
            seen.extend(arguments[:1] if context.module.path == ("g_s",) else ())
            return call(*arguments, **options)

        seen = []
        with flax.linen.intercept_methods(capture):
            config.forward(params, x, code)
        return seen[0]

    x = photo(256, 512)[None] / np.float32(255)
    y_hat, (bits,) = jax.jit(functools.partial(mlic_jax.estimate, latents))(params, x)
    misses = np.abs(np.ravel(y_hat)[::41] - expected[f"{name}/y_hat"])
    assert np.median(misses) < 1e-4 and np.quantile(misses, 0.99) < 0.02  # a tie may round the other way
    assert bits == pytest.approx(expected[f"{name}/bits"].sum(), rel=1e-3)

    g_s = jax.jit(functools.partial(config.module.apply, method=lambda module, y: module.g_s(y)))
    error = np.abs(g_s({"params": params}, 2 * stand_ins.noise("y_hat", (1, 2, 3, 320))) - expected[f"{name}/x_hat"])
    assert error.max() < 1e-4
    count, gap = sum(each.size for each in flatten(params).values()), bits / expected[f"{name}/bits"].sum() - 1
    print(f"\n{name}: {count:,} parameters; ŷ {np.median(misses):.1e}, x̂ {error.max():.1e}, bits {gap:+.5%}")
