"""A batch that is split over `jax.make_mesh`, whose axes are explicit."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

import mlic_jax
from mlic_jax.forward.parts import MLICPlusPlus
from tests.derived.models import Raster, drawn
from tests.helpers import SMALL, photo, random_params, run, with_devices

X = photo(16, 96).reshape(16, 2, 48, 3).swapaxes(0, 1) / np.float32(255)


def of_mlic(config):
    def loss(params, x, keys):
        out = mlic_jax.MLIC(config).apply({"params": params}, x, noise_keys=keys)
        return out.y_bits.sum() + out.z_bits.sum() + out.x_hat.sum(), out.x_hat

    return loss, random_params(config)


def of_estimate(model, noisy):
    def loss(variables, x, keys):
        x_hat, bits = mlic_jax.estimate(model.apply, variables, x, keys if noisy else None)
        return bits.sum() + x_hat.sum(), x_hat

    return loss, drawn(model.init, X, mlic_jax.quantize)


def compare():
    mesh, keys = jax.make_mesh((2,), ("batch",)), jax.random.split(jax.random.key(0), 2)
    split = jax.device_put((X, keys), jax.NamedSharding(mesh, jax.P("batch")))
    paper = dataclasses.replace(SMALL, slices=(4,))
    lapped = dataclasses.replace(mlic_jax.load().config, slices=(3,), analysis_blocks=0, synthesis_blocks=1)
    for loss, params in (of_mlic(paper), of_estimate(MLICPlusPlus(SMALL), True), of_estimate(Raster(), True)):
        with jax.set_mesh(mesh):
            jax.jit(jax.grad(loss, has_aux=True)).lower(params, *split)
    for loss, params in (of_mlic(lapped), of_estimate(Raster(), False)):
        both_ways = jax.jit(jax.grad(loss, has_aux=True))
        compiled = both_ways.lower(params, *split).compile()
        assert "all-reduce" in compiled.as_text() and "all-gather" not in compiled.as_text()  # the work stays split
        (got, x_hat), (wanted, plain_x_hat) = compiled(params, *split), both_ways(params, X, keys)
        assert jax.typeof(x_hat).sharding.spec[0] == "batch"
        np.testing.assert_allclose(x_hat, plain_x_hat, 1e-3, 1e-3)
        got, wanted = jax.device_get((got, wanted))
        assert optax.tree.norm(optax.tree.sub(got, wanted)) < 1e-3 * optax.tree.norm(wanted)
    with jax.set_mesh(mesh):
        made = jax.eval_shape(mlic_jax.MLIC(paper).init, jax.random.key(0), split[0])["params"]
        assert jax.tree.structure(made) == jax.tree.structure(random_params(paper))
        assert mlic_jax.estimate(Raster().apply, params, split[0])[1].shape == (2,)  # outside `jit`


@pytest.mark.slow
def test_both_families_and_estimate_run_forwards_and_backwards():
    run("-c", "from tests.training.test_explicit_mesh import compare; compare()", **with_devices(2))
