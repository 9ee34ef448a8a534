"""One optimiser step, as a pure function for sharded `jit` or for `pmap`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mlic_jax.model.layers import Params
from mlic_jax.model.priors import find_medians
from mlic_jax.training import rotations
from mlic_jax.training.config import TrainConfig
from mlic_jax.training.loss import Scores, rate_distortion

SPIKE = 1000  # a gradient this many times longer than the recent ones is skipped


class State(NamedTuple):
    params: Params
    average: Params
    optimizer: Any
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


def optimizer(config: TrainConfig) -> optax.GradientTransformation:
    """Gives the direction of descent at a learning rate of 1."""
    if config.optimizer == "adam":
        return optax.adam(1.0)

    def group(path: tuple[Any, ...], _: Array) -> str:
        names = [key.key for key in path]
        if rotations.is_rotation(path):
            return "rotations"
        if "slope" in names:
            return "linear"  # these start near their optimum and multiply large values
        return "kernels" if names[-1] == "kernel" else "prior" if names[0] == "prior" else "rest"

    as_matrix = optax.contrib.MuonDimensionNumbers(reduction_axis=(0, 1, 2), output_axis=3)
    muon = optax.contrib.muon(
        1.0,
        beta=0.9,
        weight_decay=0.02,
        consistent_rms=0.2,  # updates of about Adam's size
        muon_weight_dimension_numbers=lambda params: jax.tree.map(lambda _: as_matrix, params),
    )
    adams = {name: optax.adam(rate, b2=0.99) for name, rate in (("linear", 0.05), ("prior", 3.0), ("rest", 1.0))}
    groups = {"kernels": muon, "rotations": rotations.turning(optax.adam(config.rotation_rate, b2=0.99)), **adams}
    return optax.partition(groups, lambda params: jax.tree_util.tree_map_with_path(group, params))


def initial_state(config: TrainConfig, params: Params) -> State:
    counters = (jnp.zeros((), jnp.int32) for _ in range(5))
    average = jax.tree.map(jnp.copy, params)
    return State(params, average, optimizer(config).init(params), jnp.zeros((), jnp.float32), *counters)


def _gradients(config: TrainConfig, params: Params, batch: Mapping[str, Array]) -> tuple[Params, Scores]:
    def of_part(part: Mapping[str, Array]) -> tuple[Params, Scores]:
        keys = jax.vmap(lambda number: jax.random.fold_in(jax.random.key(config.seed), number))(part["number"])
        x = part["image"].astype(jnp.float32) / 255
        gradients, (scores, _) = jax.grad(rate_distortion, argnums=1, has_aux=True)(config, params, x, keys)
        return gradients, scores

    if config.accumulate == 1:
        return of_part(batch)
    # Every part takes rows from every device.
    parts = jax.tree.map(lambda x: x.reshape(-1, config.accumulate, *x.shape[1:]).swapaxes(0, 1), batch)
    zeros = optax.tree.zeros_like(jax.eval_shape(of_part, jax.tree.map(lambda x: x[0], parts)))
    add = lambda mean, part: (optax.tree.add_scale(mean, 1 / config.accumulate, of_part(part)), None)  # noqa: E731
    return jax.lax.scan(add, zeros, parts)[0]


def train_step(
    config: TrainConfig, state: State, batch: Mapping[str, Array], axis_name: str | None = None
) -> tuple[State, Scores]:
    """`axis_name` is the batch axis under `pmap`. Under `jit` the batch's sharding does the same work."""
    gradients, scores = _gradients(config, state.params, batch)
    bad_files = batch["bad_files"].sum()
    if axis_name:
        gradients, scores = jax.lax.pmean((gradients, scores), axis_name)
        bad_files = jax.lax.psum(bad_files, axis_name)

    norm, rate = optax.tree.norm(gradients), learning_rate(config, state.step)
    gradients = optax.tree.scale(jnp.minimum(1, config.clip / norm), gradients)
    updates, moments = optimizer(config).update(gradients, state.optimizer, state.params)
    params = rotations.orthonormal(optax.tree.add_scale(state.params, rate, updates))
    params = {**params, "prior": {**params["prior"], "medians": find_medians(params["prior"])}}
    decay = jnp.minimum(config.average, state.step / (state.step + 9))
    first = state.usual_norm == 0
    taken = state._replace(
        params=params,
        average=rotations.orthonormal(optax.incremental_update(params, state.average, 1 - decay)),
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
