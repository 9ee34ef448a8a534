"""Registered models that take `lmbda` and `train`, and hold more than `params`."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from mlic_jax import distributions as d
from mlic_jax.weights import configs


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, code, lmbda, train=False):
        calls = self.variable("counters", "calls", lambda: jnp.zeros((), jnp.int32))
        assert calls.value.dtype == jnp.int32
        y = nn.BatchNorm(not train, momentum=0.5)(nn.Conv(4, (4, 4), 4)(x))
        y = nn.Dropout(0.2, deterministic=not train)(y)
        if train:
            calls.value += 1
        self.sow("losses", "size", 0.01 * jnp.square(y).mean())
        self.sow("metrics", "lmbda", lmbda)
        gain = 20 * jnp.sqrt(lmbda)[:, None, None, None]
        return nn.ConvTranspose(3, (4, 4), (4, 4))(code(y * gain, d.Normal(0, 3)) / gain)


mlic_jax.register_model("normed", Normed, multiple=4)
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
    assert config.identity() != configs.from_table({"name": "normed", "lambdas": [0.001, 0.03]}).identity()
