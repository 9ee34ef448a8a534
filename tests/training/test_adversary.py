import dataclasses
import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.training.adversary import Adversary
from mlic_jax.training.step import initial_state, train_step
from mlic_jax.weights.tensors import same
from tests.training.models import plain_config, weights_for
from tests.training.test_optimizers import BATCH


class Brightness(nn.Module):
    @nn.compact
    def __call__(self, x):
        return self.param("slope", nn.initializers.ones, ()) * x.mean((1, 2, 3))


mlic_jax.register_discriminator("brightness", Brightness)


def test_each_side_descends_on_its_own_loss_alone():
    adversary = Adversary(1.0, name="brightness")
    x = np.full((1, 1, 1, 1), 0.8, "f4")

    def total(slope, x_hat):
        state = adversary.initial(jax.random.key(0), (1, 1, 3))._replace(params={"slope": slope})
        return sum(adversary.losses(state, x, x_hat, jax.random.key(0))[:2])

    loss, (of_slope, of_x_hat) = jax.jit(jax.value_and_grad(total, (0, 1)))(2.0, x / 2)
    real, fake = 1 / (1 + np.exp(-1.6)), 1 / (1 + np.exp(-0.8))  # the chances that it gives each of being real
    assert loss == pytest.approx(-np.log([fake, real, 1 - fake]).sum())
    assert of_slope == pytest.approx(0.4 * fake - 0.8 * (1 - real), rel=1e-5)
    assert of_x_hat.item() == pytest.approx(-2 * (1 - fake))


@pytest.mark.slow
def test_the_patch_discriminator_changes_nothing_before_its_start_and_then_learns():
    plain = plain_config(optimizer="sgd", learning_rate=1e-3, clip=1e3)
    config = dataclasses.replace(plain, adversary={"weight": 50, "start": 1})
    params = weights_for(config)
    step, alone = (jax.jit(functools.partial(train_step, each)) for each in (config, plain))
    start = jax.jit(functools.partial(initial_state, config))(params)

    first, _ = step(start, BATCH)
    without, _ = alone(start._replace(discriminator=None), BATCH)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-7), first.params, without.params)
    assert same(first.discriminator.params, start.discriminator.params)

    state, scores = step(first, BATCH)
    without, plain_scores = alone(without, BATCH)
    assert scores["loss"] == pytest.approx(float(plain_scores["loss"] + 50 * scores["adversary_loss"]), rel=1e-5)
    assert jnp.abs(state.params["Dense_1"]["bias"] - without.params["Dense_1"]["bias"]).max() > 1e-5
    for _ in range(10):
        state, later = step(state._replace(params=first.params), BATCH)
    assert later["discriminator_loss"] < scores["discriminator_loss"] - 0.01


def test_what_is_no_discriminator_is_refused():
    for arguments in (("mine", Brightness()), ("patch", Brightness), ("", Brightness), ("mine", nn.Dense)):
        with pytest.raises(MlicError):
            mlic_jax.register_discriminator(*arguments)
