import dataclasses
import functools
import json

import jax
import numpy as np
import optax
import pytest

from mlic_jax.training.mesh import sharded_step, with_signals
from mlic_jax.training.recipes import TrainConfig, read_config
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.step import Hyperparameters, initial_state, train_step
from mlic_jax.weights.architectures import architecture_of
from tests.helpers import ROOT, SMALL, photo, random_params, run, with_devices
from tests.training.models import plain_config, weights_for

CONFIG = TrainConfig(dataclasses.replace(SMALL, lambdas=(0.0018, 0.0483)), batch_size=8, crop=32, learning_rate=1e-3)
BATCH = {
    "image": photo(32, 256).reshape(32, 8, 32, 3).swapaxes(0, 1),
    "number": np.arange(8, dtype="i4"),
    "bad_files": np.ones(8, "i4"),
}


def start(config=CONFIG, params=None):
    return jax.jit(functools.partial(initial_state, config))(params or random_params(config.model))


@functools.cache
def stepper(config):
    return jax.jit(functools.partial(train_step, config)).lower(start(config), BATCH).compile()


def test_nan_and_huge_gradients_are_skipped_and_counted():
    config = dataclasses.replace(CONFIG, model=plain_config().model)
    step = jax.jit(functools.partial(train_step, config))
    good, _ = step(start(config, weights_for(config)), BATCH)
    assert (good.step, good.examples, good.skipped, good.bad_files) == (1, 8, 0, 8)
    poisoned = good._replace(params=jax.tree.map(lambda x: x * np.inf, good.params))
    for before in (poisoned, good._replace(usual_norm=good.usual_norm / 1e6)):
        after, _ = step(before, BATCH)
        assert (after.step, after.skipped, after.skipped_in_a_row) == (2, 1, 1)
        jax.tree.map(np.testing.assert_array_equal, after[:3], before[:3])
    assert step(good._replace(skipped_in_a_row=np.int32(3)), BATCH)[0].skipped_in_a_row == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, tolerance", [({"accumulate": 2, "remat": True}, 1e-4), ({"dtype": "bfloat16"}, 5e-2)]
)
def test_options_keep_the_loss_and_gradient(options, tolerance):
    config = dataclasses.replace(CONFIG, **options)
    (state, got), (_, wanted) = stepper(config)(start(config), BATCH), stepper(CONFIG)(start(), BATCH)
    for key in ("loss", "bpp", "gradient_norm"):
        assert got[key].dtype == np.float32 and got[key] == pytest.approx(float(wanted[key]), rel=tolerance)
    assert {leaf.dtype for leaf in jax.tree.leaves(state.params)} == {np.dtype("f4")}


def two_steps(step, state, batch):
    state, first = step(state, batch)
    state, second = step(state, batch)
    return [np.ravel(x)[0].item() for x in (first["loss"], first["gradient_norm"], second["loss"], state.bad_files)]


def on_eight_devices():
    """Prints what the sharded step gives. `pmap` differs only in its averaging, so a small model shows that."""
    assert jax.device_count() == 8
    config = dataclasses.replace(CONFIG, model=plain_config().model)
    state = start(config, weights_for(config))
    mapped = two_steps(
        jax.pmap(functools.partial(train_step, config, axis_name="batch"), "batch"),
        jax.tree.map(lambda x: np.stack([x] * 8), state),
        jax.tree.map(lambda x: x[:, None], BATCH),
    )
    np.testing.assert_allclose(mapped, two_steps(jax.jit(functools.partial(train_step, config)), state, BATCH), 1e-4)
    stacked = jax.jit(lambda params: initial_state(CONFIG, params, True))(
        Stacks(CONFIG).stack(random_params(CONFIG.model))
    )
    step, values = sharded_step(CONFIG, jax.devices()), Hyperparameters.of(CONFIG)
    print(two_steps(lambda *inputs: step(*inputs, values), jax.device_get(stacked), with_signals(BATCH)))


@pytest.mark.slow
def test_one_device_eight_and_pmap_give_the_same_loss():
    script = "from tests.training.test_step import on_eight_devices; on_eight_devices()"
    sharded = json.loads(run("-c", script, **with_devices(8)).stdout)
    np.testing.assert_allclose(sharded, two_steps(stepper(CONFIG), start(), BATCH), rtol=1e-4)


@pytest.mark.slow
def test_the_embedded_recipe_learns_and_lowers_for_accelerators():

    smaller = ["model.slices=[3,45]", "model.analysis_blocks=1", "model.synthesis_blocks=1"]
    config = read_config(ROOT / "configs/embedded/tiny.toml", ["warmup=0", *smaller])
    state, losses = start(config, architecture_of(config.model).initial_params(jax.random.key(0))), []
    exported = jax.export.export(jax.jit(functools.partial(train_step, config)), platforms=["cuda", "tpu"])
    assert "feature_group_count = 16" in exported(state, BATCH).mlir_module()  # no CPU trick there
    for _ in range(12):
        state, scores = stepper(config)(state, BATCH)
        losses.append(scores["loss"])
    assert losses[-1] < 0.9 * losses[0] and np.isfinite(optax.tree.norm(state.average))
    for params in (state.params, state.average):
        turned = params["bank"]["block_rotations"][0]
        assert np.abs(turned - np.eye(255)).max() > 0.01 and np.abs(turned @ turned.T - np.eye(255)).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_derived_codecs_step_lowers_for_accelerators(dtype):
    from mlic_jax.check import subjects

    model, params = subjects.model("derived")
    config = TrainConfig(model, batch_size=8, crop=32, dtype=dtype)
    exported = jax.export.export(jax.jit(functools.partial(train_step, config)), platforms=["cuda", "tpu"])
    text = exported(jax.eval_shape(functools.partial(initial_state, config), params), BATCH).mlir_module()
    assert "stablehlo.convolution" in text and "callback" not in text and "f64" not in text
