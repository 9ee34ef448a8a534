import functools

import jax
import numpy as np
import optax
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.training import optimizers
from mlic_jax.training.loss import rate_distortion
from mlic_jax.training.mesh import state_shapes
from mlic_jax.training.recipes import read_config
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.step import initial_state, train_step
from tests.helpers import photo
from tests.training.models import logged, plain_config, train_plain, weights_for

BATCH = {"image": photo(8, 16).reshape(2, 8, 8, 3), "number": np.arange(2, dtype="i4"), "bad_files": np.zeros(2, "i4")}
COSINE = optax.cosine_decay_schedule(0.01, 4)


@functools.cache
def gradient():
    keys = jax.vmap(functools.partial(jax.random.fold_in, jax.random.key(0)))(BATCH["number"])
    return jax.jit(jax.grad(lambda params: rate_distortion(plain_config(), params, BATCH["image"] / 255, keys)[0]))


@pytest.mark.parametrize(
    "name, options",
    [
        ("lamb", {"weight_decay": 0.1}),  # a norm for each array
        pytest.param("adamw", {"weight_decay": 0.1}, marks=pytest.mark.slow),
        pytest.param("rmsprop", {"momentum": 0.9}, marks=pytest.mark.slow),  # its momentum holds earlier rates
        pytest.param("noisy_sgd", {"key": 3}, marks=pytest.mark.slow),  # a random key in its state
    ],
)
def test_the_trainers_steps_are_those_of_a_plain_optax_loop(name, options):
    config = plain_config(optimizer=name, optimizer_options=options, learning_rate=0.01, schedule="cosine", steps=4)
    stacks = Stacks(config)
    params = weights_for(config)
    state = jax.device_get(jax.jit(lambda params: initial_state(config, params, True))(stacks.stack(params)))
    step = jax.jit(functools.partial(train_step, config, stacks=stacks))
    theirs = optax.chain(optax.clip_by_global_norm(1), getattr(optax, name)(COSINE, **options))
    update = jax.jit(theirs.update)
    moments = jax.jit(theirs.init)(params)
    for _ in range(3):
        state = stacks.from_checkpoint(stacks.to_checkpoint(jax.device_get(step(state, BATCH)[0])), state)
        updates, moments = update(gradient()(params), moments, params)
        params = jax.tree.map(np.add, params, updates)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), stacks.unstack(state.params), params)


def test_a_state_with_empty_arrays_can_be_stored():
    config = plain_config(optimizer="galore")
    state = jax.tree.map(lambda like: np.ones(like.shape, like.dtype), state_shapes(config))
    named = Stacks(config).to_checkpoint(state)
    assert all(x.size for x in named.values()) and len(named) < len(jax.tree.leaves(state))
    jax.tree.map(np.testing.assert_array_equal, Stacks(config).from_checkpoint(named, state), state)


def test_the_cosine_follows_the_warm_up():
    rates = optimizers.learning_rate(plain_config(schedule="cosine", warmup=9, steps=109), np.array([0, 9, 59, 109]))
    np.testing.assert_allclose(rates, [1e-5, 1e-4, 5e-5, 0], atol=1e-10)


@pytest.mark.parametrize(
    "settings, complaint",
    [
        ({"optimizer": "adamW"}, "did you mean 'adamw'"),
        ({"optimizer": "chain"}, "optimizer must be one of Optax's"),
        ({"optimizer": "lbfgs"}, "'lbfgs' cannot take a step from gradients alone"),
        ({"optimizer": "dpsgd", "optimizer_options": {"l2_norm_clip": 1, "noise_multiplier": 1, "key": 0}}, "shapes"),
        ({"optimizer_options": {"weight_decay": 0.1}}, "unknown key 'optimizer_options.weight_decay': adam takes b1"),
        ({"optimizer_options": {"learning_rate": 0.1}}, "unknown key 'optimizer_options.learning_rate'"),
        ({"optimizer_options": {"b1": "much"}}, "'b1': 'much'"),
        ({"optimizer": "muon", "optimizer_options": {"adam_b1": 0.5}}, "unknown key"),
        ({"adversary": {"weight": 1, "name": "absent"}}, "discriminator 'absent' is not registered"),
    ],
)
def test_a_bad_optimiser_is_refused_before_anything_is_written(settings, complaint, tmp_path):
    with pytest.raises(MlicError, match=complaint):
        train_plain(tmp_path, decodable=False, **settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_an_optimiser_object_takes_the_place_of_the_recipes_and_the_run_resumes_only_with_it(tmp_path):
    with pytest.raises(MlicError, match="drop learning_rate"):
        train_plain(tmp_path, optax.adam(0.05), learning_rate=0.1)
    train_plain(tmp_path, optax.adam(0.05))
    with pytest.raises(MlicError, match="optimizer computed something else"):
        train_plain(tmp_path, optax.adam(0.04), steps=4)
    train_plain(tmp_path, optax.adam(0.05), steps=4)
    (named := tmp_path / "named").mkdir()
    train_plain(named, steps=4, learning_rate=0.05, warmup=0)
    ours, wanted = ([line["loss"] for line in logged(folder) if "loss" in line] for folder in (tmp_path, named))
    assert ours == pytest.approx(wanted, rel=1e-5) and len(ours) == 4


@pytest.mark.parametrize("name", ["prodigy", "dadapt_adamw", "dog", "dowg", "cocob", "adadelta"])
def test_an_optimiser_that_finds_its_own_step_starts_from_a_factor_of_one(name):
    assert plain_config(optimizer=name).learning_rate == read_config("tiny", [f"optimizer={name}"]).learning_rate == 1
    assert read_config("tiny", [f"optimizer={name}", "learning_rate=0.5"]).learning_rate == 0.5
    assert read_config("tiny", ["optimizer=adamw"]).learning_rate == read_config("tiny").learning_rate != 1


def after_steps(config, count):
    state = jax.jit(functools.partial(initial_state, config))(weights_for(config))
    step = jax.jit(functools.partial(train_step, config))
    for _ in range(count):
        state = step(state, BATCH)[0]
    return state


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["schedule_free_adamw", optax.chain(optax.contrib.schedule_free_adamw(0.05))])
def test_a_schedule_free_optimiser_gives_its_evaluation_weights(optimizer):
    state = after_steps(plain_config(optimizer=optimizer, learning_rate=0.05, average=0), 3)
    own = state.optimizer if isinstance(optimizer, str) else state.optimizer[0]
    wanted = optax.contrib.schedule_free_eval_params(own, state.params)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-6), state.average, wanted)
    assert optax.tree.norm(optax.tree.sub(wanted, state.params)) > 1e-3


@pytest.mark.slow
def test_multisteps_moves_the_weights_every_second_step(tmp_path):
    train_plain(tmp_path, optax.MultiSteps(optax.sgd(0.1), 2), steps=3, keep_every=1, average=0)
    first, second, third = (mlic_jax.load(tmp_path / f"run/milestones/{n}.safetensors").model_id for n in (1, 2, 3))
    assert first != second == third
