"""One optimiser step, as a pure function for sharded `jit` or for `pmap`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mlic_jax.model.config import Params
from mlic_jax.training import parts
from mlic_jax.training.config import TrainConfig
from mlic_jax.training.distortions import Distortion
from mlic_jax.training.loss import Scores, rate_distortion
from mlic_jax.training.stacks import Stacks

SPIKE = 1000  # a gradient this many times longer than the recent ones is skipped


class State(NamedTuple):
    params: Params
    average: Params
    optimizer: optax.OptState
    usual_norm: Array  # of the gradient; 0 before the first step
    step: Array
    examples: Array  # the position in the data, which with the seed is also the random state
    skipped: Array
    skipped_in_a_row: Array
    bad_files: Array


def learning_rate(config: TrainConfig, step: Array) -> Array:
    """After the warm-up, `schedule` gives factors, joined by straight lines."""
    steps, factors = zip(*config.schedule or ((0, 1.0),), strict=True)
    factor = jnp.interp(step, jnp.array(steps, jnp.float32), jnp.array(factors, jnp.float32))
    return config.learning_rate * factor * jnp.minimum(1, (step + 1) / (config.warmup + 1))


def optimizer(config: TrainConfig, stacked: bool = False) -> optax.GradientTransformation:
    """Gives the direction of descent at a learning rate of 1. If `stacked`, each array holds several weights."""
    if config.optimizer == "adam":
        return optax.adam(1.0)
    first = int(stacked)

    def group(path: tuple[Any, ...], weight: Array) -> str:
        return parts.group_of(config.model, tuple(key.key for key in path), weight.ndim - first)

    def as_matrix(kernel: Array) -> optax.contrib.MuonDimensionNumbers:
        return optax.contrib.MuonDimensionNumbers(tuple(range(first, kernel.ndim - 1)), kernel.ndim - 1)

    muon = optax.contrib.muon(
        1.0,
        beta=0.9,
        weight_decay=0.02,
        consistent_rms=0.2,  # updates of about Adam's size
        muon_weight_dimension_numbers=lambda params: jax.tree.map(as_matrix, params),
    )
    adams = {name: optax.adam(rate, b2=0.99) for name, rate in (("linear", 0.05), ("prior", 3.0), ("rest", 1.0))}
    # Checkpoints hold this group's step count under the same name, whether or not a model has any rotations.
    turning = parts.family(config.model).turning or (lambda inner: optax.chain(optax.identity(), inner))
    groups = {"kernels": muon, "rotations": turning(optax.adam(config.rotation_rate, b2=0.99)), **adams}
    return optax.partition(groups, lambda params: jax.tree_util.tree_map_with_path(group, params))


def initial_state(config: TrainConfig, params: Params, stacked: bool = False) -> State:
    counters = (jnp.zeros((), jnp.int32) for _ in range(5))
    average = jax.tree.map(jnp.copy, params)
    return State(params, average, optimizer(config, stacked).init(params), jnp.zeros((), jnp.float32), *counters)


def _gradients(
    config: TrainConfig, loss: Callable[..., Any], params: Params, batch: Mapping[str, Array]
) -> tuple[Params, Scores]:
    def of_part(part: Mapping[str, Array]) -> tuple[Params, Scores]:
        keys = jax.vmap(lambda number: jax.random.fold_in(jax.random.key(config.seed), number))(part["number"])
        with jax.default_matmul_precision(config.precision):
            gradients, (scores, _) = jax.grad(loss, has_aux=True)(params, part["image"].astype(jnp.float32) / 255, keys)
        return gradients, scores

    def add(mean: tuple[Params, Scores], part: Mapping[str, Array]) -> tuple[tuple[Params, Scores], None]:
        return optax.tree.add_scale(mean, 1 / config.accumulate, of_part(part)), None

    if config.accumulate == 1:
        return of_part(batch)
    # Every part takes rows from every device.
    split = jax.tree.map(lambda x: x.reshape(-1, config.accumulate, *x.shape[1:]).swapaxes(0, 1), batch)
    zeros = optax.tree.zeros_like(jax.eval_shape(of_part, jax.tree.map(lambda x: x[0], split)))
    return jax.lax.scan(add, zeros, split)[0]


def train_step(
    config: TrainConfig,
    state: State,
    batch: Mapping[str, Array],
    axis_name: str | None = None,
    *,
    distortion: Distortion | None = None,
    stacks: Stacks | None = None,
) -> tuple[State, Scores]:
    """`axis_name` is the batch axis under `pmap`. Under `jit` the batch's sharding does the same work.

    With `stacks`, the state's weights are stacked by it.
    """
    hold, project = functools.partial(parts.hold, config), parts.family(config.model).project

    def loss(params: Params, x: Array, keys: Array) -> Any:
        params = hold(params, jax.lax.stop_gradient(params))
        return rate_distortion(config, stacks.unstack(params) if stacks else params, x, keys, distortion)

    gradients, scores = _gradients(config, loss, state.params, batch)
    bad_files = batch["bad_files"].sum()
    if axis_name:
        gradients, scores = jax.lax.pmean((gradients, scores), axis_name)
        bad_files = jax.lax.psum(bad_files, axis_name)

    norm, rate = optax.tree.norm(gradients), learning_rate(config, state.step)
    gradients = optax.tree.scale(jnp.minimum(1, config.clip / norm), gradients)
    updates, moments = optimizer(config, bool(stacks)).update(gradients, state.optimizer, state.params)
    params = hold(parts.settled(config.model, optax.tree.add_scale(state.params, rate, updates)), state.params)
    decay = jnp.minimum(config.average, state.step / (state.step + 9))
    first = state.usual_norm == 0
    taken = state._replace(
        params=params,
        average=hold(project(optax.incremental_update(params, state.average, 1 - decay)), params),
        optimizer=moments,
        usual_norm=jnp.where(first, norm, 0.95 * state.usual_norm + 0.05 * norm),
    )

    good = jnp.isfinite(norm) & jnp.isfinite(scores["loss"]) & (first | (norm < SPIKE * state.usual_norm))
    state = optax.tree.where(good, taken, state)._replace(
        step=state.step + 1,
        examples=state.examples + config.batch_size,
        skipped=state.skipped + ~good,
        skipped_in_a_row=jnp.where(good, 0, state.skipped_in_a_row + 1),
        bad_files=state.bad_files + bad_files,
    )
    return state, scores | {"gradient_norm": norm, "learning_rate": rate}
