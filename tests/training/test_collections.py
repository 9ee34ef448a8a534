"""Registered models that take `lmbda` and `train`, and hold more than `params`."""

import subprocess
import time

import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax.training.settings import TrainConfig
from mlic_jax.training.step import initial_state, train_step
from mlic_jax.weights import configs
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import same
from tests.helpers import ROOT, command, environment, run, with_devices
from tests.training.models import Normed, logged, photos, weights_for

X = np.random.default_rng(0).random((2, 8, 8, 3), np.float32)


def test_whole_variables_are_saved_and_run_as_flax_runs_them(tmp_path):
    lmbda = np.float32([0.025, 0.025])
    variables = jax.jit(Normed().init)(jax.random.key(0), X, mlic_jax.quantize, lmbda)
    variables["batch_stats"] = jax.tree.map(lambda value: value + 0.5, variables["batch_stats"])
    mlic_jax.save(tmp_path / "m.safetensors", Normed(), variables)
    codec = mlic_jax.load(tmp_path / "m.safetensors")
    assert codec.model_id == mlic_jax.Codec(Normed(), variables).model_id
    ours = jax.jit(codec.config.forward)(codec.params, X, mlic_jax.quantize)
    np.testing.assert_allclose(ours, jax.jit(Normed().apply)(variables, X, mlic_jax.quantize, lmbda), atol=1e-5)
    variables["batch_stats"] = jax.tree.map(lambda value: value + 0.5, variables["batch_stats"])
    assert codec.model_id != mlic_jax.Codec(Normed(), variables).model_id


def test_two_lambdas_stand_for_qualities_1_and_6():
    config = configs.from_table({"name": "normed", "lambdas": [0.001, 0.032]})
    assert config.variable_rate and [config.lambda_at(q) for q in (1, 4, 6)] == pytest.approx([0.001, 0.008, 0.032])
    assert (
        architecture_of(config).id_settings()
        != architecture_of(configs.from_table({"name": "normed", "lambdas": [0.001, 0.03]})).id_settings()
    )


def test_a_step_moves_the_collections_as_flax_does_but_not_those_of_a_frozen_part():
    model = configs.from_table({"name": "normed"})
    config = TrainConfig(model, batch_size=2, accumulate=2, optimizer="sgd", freeze=("BatchNorm_1",))
    params = weights_for(config)
    batch = {"image": (X * 255).astype("u1"), "number": np.arange(2, dtype="i4"), "bad_files": np.zeros(2, "i4")}
    state, _ = jax.jit(lambda params: train_step(config, initial_state(config, params), batch))(params)

    before, after = model.variables(params), model.variables(state.average)
    cells = batch["image"].reshape(2, 2, 4, 2, 4, 3) / 255
    means = np.einsum("bhiwjc,ijcd->bd", cells, params["Conv_0"]["kernel"]) / 4 + params["Conv_0"]["bias"]
    wanted = before["batch_stats"]["BatchNorm_0"]["mean"] / 4 + means[0] / 4 + means[1] / 2
    np.testing.assert_allclose(after["batch_stats"]["BatchNorm_0"]["mean"], wanted, atol=1e-5)
    assert same(after["batch_stats"]["BatchNorm_1"], before["batch_stats"]["BatchNorm_1"])
    assert after["counters"]["calls"] == before["counters"]["calls"] + 2


@pytest.mark.slow
def test_with_everything_on_a_killed_run_has_the_same_losses_and_eight_devices_those_of_one(tmp_path):
    (config := tmp_path / "all.toml").write_text(
        """
        steps = 40
        batch_size = 8
        crop = 16
        log_every = 1
        checkpoint_every = 4
        optimizer = "lamb"
        optimizer_options = { weight_decay = 0.01 }
        learning_rate = 0.03
        schedule = "cosine"
        distortion = { mse = 0.5 }
        adversary = { weight = 0.1, start = 2, name = "small", learning_rate = 0.01 }
        model = { name = "normed", lambdas = [0.002, 0.2] }
        """
    )
    arguments = [ROOT / "train.py", f"--config={config}", f"--data={photos(tmp_path)}"]
    arguments += ["--plugin=tests.training.models"]
    cache = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def scores(name):
        keys = ("step", "loss", "bpp_y", "size", "lmbda", "discriminator_loss", "adversary_loss")
        return [[line[key] for key in keys] for line in logged(tmp_path, name) if "loss" in line]

    run(*arguments, f"--workdir={tmp_path}/whole", **cache)
    killed = [*arguments, f"--workdir={tmp_path}/killed"]
    with subprocess.Popen(command(*killed), env=environment(**cache), stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "killed/checkpoints/8").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert b"resuming at step" in run(*killed, **cache).stderr
    assert scores("killed") == scores("whole") and len(scores("whole")) == 40
    assert b"on 8 " in run(*arguments, f"--workdir={tmp_path}/eight", **with_devices(8)).stderr
    np.testing.assert_allclose(scores("eight")[:12], scores("whole")[:12], rtol=2e-3)

    codec = mlic_jax.load(tmp_path / "whole")
    assert codec.model_id == mlic_jax.load(tmp_path / "killed").model_id
    assert codec.config.variables(codec.params)["counters"]["calls"] == 40
    lmbdas = [row[4] for row in scores("whole")]
    assert 0.002 < min(lmbdas) < max(lmbdas) / 2 < 0.1
