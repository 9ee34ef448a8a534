"""One optimiser step, as a pure function for sharded `jit` or for `pmap`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from mlic_jax.forward.variables import collections_of, learned
from mlic_jax.model.config import Params
from mlic_jax.training import adversary, constraints, freezing
from mlic_jax.training.adversary import Discriminator
from mlic_jax.training.loss import Scores, inputs_of, outcome
from mlic_jax.training.optimizers import evaluation_weights, optimizer, rate_factor
from mlic_jax.training.settings import TrainConfig
from mlic_jax.training.stacks import Stacks

SPIKE = 1000  # a gradient this many times longer than the recent ones is skipped
Batch = Mapping[str, Array]


class State(NamedTuple):
    params: Params
    average: Params  # the EMA of the weights, beside the latest of any other collections
    optimizer: optax.OptState
    usual_norm: Array  # of the gradient; 0 before the first step
    step: Array
    examples: Array  # the position in the data, which with the seed is also the random state
    skipped: Array
    skipped_in_a_row: Array
    bad_files: Array
    discriminator: Discriminator | None = None
    vgg: Any = None  # `perceptual.weights()`, here so that they are no constants of the step. They are not saved


class Hyperparameters(NamedTuple):
    """The settings that are arguments of the step, so that runs which differ only in them share one program."""

    lmbda: Any  # None for a variable-rate model, whose two λ are part of the network
    seed: Any
    learning_rate: Any  # before the warm-up and the schedule

    @classmethod
    def of(cls, config: TrainConfig) -> "Hyperparameters":
        lmbda = None if config.model.variable_rate else np.float32(config.model.lambdas[0])
        return cls(lmbda, np.int32(config.seed), np.float32(config.learning_rate))


class _Pair(NamedTuple):
    """The model's and the discriminator's weights, gradients or collections.

    Without an adversary, the second is None.
    """

    model: Any
    discriminator: Any


def initial_state(config: TrainConfig, params: Params, stacked: bool = False) -> State:
    average = jax.tree.map(jnp.copy, params)
    moments = optimizer(config, stacked).init(learned(params))
    step, examples, skipped, in_a_row, bad_files = (jnp.zeros((), jnp.int32) for _ in range(5))
    state = State(params, average, moments, jnp.zeros((), jnp.float32), step, examples, skipped, in_a_row, bad_files)
    if config.adversary.weight:
        return state._replace(discriminator=config.adversary.initial(jax.random.key(config.seed), config.first_shape))
    return state


def train_step(
    config: TrainConfig,
    state: State,
    batch: Batch,
    axis_name: str | None = None,
    *,
    stacks: Stacks | None = None,
    hyperparameters: Hyperparameters | None = None,
) -> tuple[State, Scores]:
    """Takes one step of the optimiser, and returns the new state and the batch's scores.

        config = read_config("mlicpp_mse_5")
        step = jax.pmap(functools.partial(train_step, config, axis_name="batch"), "batch")
        state, scores = step(state, batch)  # the first state is initial_state(config, params), on each device

    A step whose loss or gradient is not finite, or whose gradient spikes, changes only the counters.

    Args:
        config: the run's settings, from `training.recipes.read_config`.
        state: the weights, their EMA, the optimiser's state and the counters.
        batch: "image", uint8 [b, crop, crop, 3]; "number", int32 [b], which seeds each example's noise; and
            "bad_files", int32 [b].
        axis_name: the batch axis under `pmap`. Under `jit`, the batch's sharding does the same work.
        stacks: says how the state's weights are stacked, if they are.
        hyperparameters: λ, the seed and the learning rate. By default they are the config's.
    """
    lmbda, seed, peak_rate = hyperparameters or Hyperparameters.of(config)
    discriminator = state.discriminator
    weights = _Pair(learned(state.params), discriminator and discriminator.params)
    collections = _Pair(collections_of(state.params), discriminator and discriminator.collections)
    loss = functools.partial(_loss, config, state, stacks, lmbda)
    gradients, scores, collections = _gradients(config, loss, weights, collections, batch, seed)
    bad_files = batch["bad_files"].sum()
    if axis_name:
        gradients, scores, collections = jax.tree.map(
            lambda x: jax.lax.pmean(x, axis_name) if _is_float(x) else jax.lax.pmax(x, axis_name),
            (gradients, scores, collections),
        )
        bad_files = jax.lax.psum(bad_files, axis_name)

    norm = optax.tree.norm(gradients.model)
    first = state.usual_norm == 0
    taken = _model_step(config, state, gradients.model, collections.model, bool(stacks), peak_rate)
    taken = taken._replace(
        usual_norm=jnp.where(first, norm, 0.95 * state.usual_norm + 0.05 * norm),
        discriminator=_discriminator_step(config, state, gradients.discriminator, collections.discriminator),
        vgg=None,
    )

    floats = filter(_is_float, jax.tree.leaves((norm, scores["loss"], gradients.discriminator, collections)))
    finite = jnp.isfinite(optax.tree.norm(list(floats), ord=1))
    good = finite & (first | (norm < SPIKE * state.usual_norm))
    scores["gradient_norm"] = norm
    if isinstance(config.optimizer, str):
        scores["learning_rate"] = peak_rate * rate_factor(config, state.step)
    state = optax.tree.where(good, taken, state._replace(vgg=None))._replace(
        step=state.step + 1,
        examples=state.examples + config.batch_size,
        skipped=state.skipped + ~good,
        skipped_in_a_row=jnp.where(good, 0, state.skipped_in_a_row + 1),
        bad_files=state.bad_files + bad_files,
        vgg=state.vgg,
    )
    return state, scores


def _is_float(x: Array) -> bool:
    """A collection may hold whole numbers, such as a counter."""
    return jnp.issubdtype(x.dtype, jnp.floating)


def _loss(
    config: TrainConfig,
    state: State,
    stacks: Stacks | None,
    lmbda: Any,
    weights: _Pair,
    collections: _Pair,
    batch: Batch,
    keys: Array,
) -> tuple[Array, tuple[Scores, _Pair]]:
    """Returns the sum of the model's loss and the discriminator's, neither of which has a gradient for the other's
    weights.
    """
    params = freezing.hold(config, weights.model, jax.lax.stop_gradient(weights.model))
    params = {**(stacks.unstack(params) if stacks else params), **collections.model}
    x, given = inputs_of(config, batch)
    loss, scores, x_hat, changed = outcome(config, params, x, keys, state.vgg, given, lmbda)
    if state.discriminator is None:
        return loss, (scores, _Pair(changed, None))
    discriminator = state.discriminator._replace(params=weights.discriminator, collections=collections.discriminator)
    generator_loss, discriminator_loss, discriminator_changed = config.adversary.losses(
        discriminator, x, x_hat, jax.random.fold_in(keys[0], 2**30 + 1)
    )
    loss += config.adversary.weight * (state.step >= config.adversary.start) * generator_loss
    scores |= {"loss": loss, "adversary_loss": generator_loss, "discriminator_loss": discriminator_loss}
    return loss + discriminator_loss, (scores, _Pair(changed, discriminator_changed))


def _gradients(
    config: TrainConfig, loss: Callable[..., Any], weights: _Pair, collections: _Pair, batch: Batch, seed: Any
) -> tuple[_Pair, Scores, _Pair]:
    """Returns gradients, scores and collections. With `accumulate`, the first two are averaged over the parts."""

    def of_part(collections: _Pair, part: Batch) -> tuple[_Pair, Scores, _Pair]:
        keys = jax.vmap(lambda number: jax.random.fold_in(jax.random.key(seed), number))(part["number"])
        with jax.default_matmul_precision(config.precision):
            gradients, (scores, changed) = jax.grad(loss, has_aux=True)(weights, collections, part, keys)
        return gradients, scores, optax.tree.cast_like(changed, collections)

    def add(so_far: tuple[Any, Any, _Pair], part: Batch) -> tuple[tuple[Any, Any, _Pair], None]:
        result = of_part(so_far[2], part)
        gradients, scores = optax.tree.add_scale(so_far[:2], 1 / config.accumulate, result[:2])
        return (gradients, scores, result[2]), None

    if config.accumulate == 1:
        return of_part(collections, batch)
    # Every part takes rows from every device.
    split = jax.tree.map(lambda x: x.reshape(-1, config.accumulate, *x.shape[1:]).swapaxes(0, 1), batch)
    zeros = optax.tree.zeros_like(jax.eval_shape(of_part, collections, jax.tree.map(lambda x: x[0], split))[:2])
    return jax.lax.scan(add, (zeros[0], zeros[1], collections), split)[0]


def _clipped(config: TrainConfig, gradients: Params) -> Params:
    return optax.tree.scale(jnp.minimum(1, config.clip / optax.tree.norm(gradients)), gradients)


def _model_step(
    config: TrainConfig, state: State, gradients: Params, collections: Params, stacked: bool, peak_rate: Any
) -> State:
    before = learned(state.params)
    descent = optimizer(config, stacked, peak_rate, rate_factor(config, state.step))
    updates, moments = descent.update(_clipped(config, gradients), state.optimizer, before)
    params = freezing.hold(config, constraints.after_update(config, optax.apply_updates(before, updates)), before)

    decay = jnp.minimum(config.average, state.step / (state.step + 9))
    average = optax.incremental_update(evaluation_weights(config, moments, params), learned(state.average), 1 - decay)
    average = freezing.hold(config, constraints.project(config, average), params)
    collections = freezing.hold(config, collections, collections_of(state.params))
    return state._replace(
        params={**params, **collections},
        average={**average, **collections},
        optimizer=optax.tree.cast_like(moments, state.optimizer),
    )


def _discriminator_step(config: TrainConfig, state: State, gradients: Any, collections: Any) -> Discriminator | None:
    if (before := state.discriminator) is None:
        return None
    descent = adversary.optimizer(config.adversary.learning_rate * rate_factor(config, state.step))
    updates, moments = descent.update(_clipped(config, gradients), before.optimizer)
    after = Discriminator(optax.apply_updates(before.params, updates), collections, moments)
    return optax.tree.where(state.step >= config.adversary.start, after, before)
