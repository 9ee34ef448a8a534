"""The optimiser that a config names or holds, and its learning rate."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mlic_jax.errors import MlicError, first_line
from mlic_jax.forward.variables import learned
from mlic_jax.model.config import Params
from mlic_jax.model.schema import suggestion
from mlic_jax.training import constraints, rotations
from mlic_jax.training.models import trainable
from mlic_jax.training.settings import TrainConfig

_FACTORIES: dict[str, Callable[..., optax.GradientTransformation]] = {
    name: factory
    for module in (optax.contrib, optax)
    for name, factory in inspect.getmembers(module, inspect.isfunction)
    if not name.startswith(("_", "scale_by")) and list(inspect.signature(factory).parameters)[:1] == ["learning_rate"]
}


def rate_factor(config: TrainConfig, step: Any) -> Array:
    """Returns the warm-up, times the schedule: half a cosine after the warm-up, or factors joined by straight lines."""
    if isinstance(config.schedule, str):
        done = jnp.clip((step - config.warmup) / max(config.steps - config.warmup, 1), 0, 1)
        factor = jnp.square(jnp.cos(jnp.pi / 2 * done))
    else:
        steps, factors = zip(*config.schedule or ((0, 1.0),), strict=True)
        factor = jnp.interp(step, jnp.array(steps, jnp.float32), jnp.array(factors, jnp.float32))
    return factor * jnp.minimum(1, (step + 1) / (config.warmup + 1))


def learning_rate(config: TrainConfig, step: Any) -> Array:
    return config.learning_rate * rate_factor(config, step)


def optimizer(
    config: TrainConfig, stacked: bool = False, peak: Any = None, factor: Any = 1
) -> optax.GradientTransformation:
    """Returns the config's optimiser.

    Its rate is `factor` times `peak`, or else the config's. If `stacked`, the weights are as `Stacks` holds them.
    """
    if not isinstance(config.optimizer, str):
        return _storable(config.optimizer)
    rate = factor * (config.learning_rate if peak is None else peak)
    options = dict(config.optimizer_options)
    if config.optimizer == "muon":
        return _muon(config, stacked, rate, options)
    inner = _storable(_FACTORIES[config.optimizer](rate, **options))
    scale = factor if config.optimizer == "rprop" else 1  # which reads its rate only at the start

    def scaled(path: tuple[Any, ...], update: Array) -> Array:
        turns = _group(config, stacked, path, update) == "rotations"
        return update * scale * (config.rotation_rate if turns else 1)

    def update(gradients: Params, state: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
        updates, state = inner.update(gradients, state, params)
        return jax.tree_util.tree_map_with_path(scaled, updates), state

    return optax.GradientTransformation(inner.init, update)


def evaluation_weights(config: TrainConfig, state: optax.OptState, params: Params) -> Params:
    """Returns `params`, except that a schedule-free optimiser trains at one point, and is evaluated at another."""

    def is_schedule_free(node: Any) -> bool:
        return isinstance(node, optax.contrib.ScheduleFreeState)

    for found in filter(is_schedule_free, jax.tree.leaves(state, is_schedule_free)):
        # Under `optax.masked`, z lacks the weights that this optimiser leaves to another.
        z = jax.tree.map(lambda y, z: y if isinstance(z, optax.MaskedNode) else z, params, found.z)
        params = constraints.after_update(config, optax.contrib.schedule_free_eval_params(found._replace(z=z), params))
    return params


def _group(config: TrainConfig, stacked: bool, path: tuple[Any, ...], weight: Array) -> str:
    return constraints.group_of(config, tuple(key.key for key in path), weight.ndim - stacked)


def _muon(config: TrainConfig, stacked: bool, rate: Any, options: dict[str, Any]) -> optax.GradientTransformation:
    """Returns Muon for the kernels, with Adam for the rest."""

    def as_matrix(kernel: Array) -> optax.contrib.MuonDimensionNumbers:
        return optax.contrib.MuonDimensionNumbers(tuple(range(stacked, kernel.ndim - 1)), kernel.ndim - 1)

    def groups_of(params: Params) -> Params:
        return jax.tree_util.tree_map_with_path(lambda *leaf: _group(config, stacked, *leaf), params)

    options = {"beta": 0.9, "weight_decay": 0.02, "consistent_rms": 0.2} | options  # updates of about Adam's size
    muon = optax.contrib.muon(rate, **options, muon_weight_dimension_numbers=lambda p: jax.tree.map(as_matrix, p))
    adams = {name: optax.adam(rate * times, b2=0.99) for name, times in (("linear", 0.05), ("prior", 3), ("rest", 1))}
    # Checkpoints hold this group's step count under the same name, whether or not a model has any rotations.
    adam = optax.adam(rate * config.rotation_rate, b2=0.99)
    turning = rotations.on_angles(adam) if trainable(config).has_filter_bank else optax.chain(optax.identity(), adam)
    groups = {"kernels": muon, "rotations": turning, **adams}
    return optax.partition(groups, groups_of)


def _storable(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """Wraps an optimiser so that any random keys in its state are plain integers, which NumPy can hold."""

    def is_key(x: Any) -> bool:
        return jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)

    def plain(state: optax.OptState) -> optax.OptState:
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)

    def update(gradients: Params, state: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
        like = jax.eval_shape(inner.init, params)
        state = jax.tree.map(lambda x, like: jax.random.wrap_key_data(x) if is_key(like) else x, state, like)
        updates, state = inner.update(gradients, state, params)
        return updates, plain(state)

    return optax.GradientTransformation(lambda params: plain(inner.init(params)), update)


def check(config: TrainConfig) -> None:
    """Refuses an unknown name or option, and an optimiser that cannot take a step from gradients alone."""
    name = config.to_table()["optimizer"]
    if isinstance(config.optimizer, str):
        if name not in _FACTORIES:
            raise MlicError(
                f"optimizer must be one of Optax's that needs only gradients, not {name!r}"
                + suggestion(name.lower(), _FACTORIES)
            )
        known = list(inspect.signature(_FACTORIES[name]).parameters)[1:]
        known = [key for key in known if not (name == "muon" and key.startswith(("adam_", "muon_")))]
        for key in sorted(dict(config.optimizer_options).keys() - known):
            raise MlicError(
                f"unknown key 'optimizer_options.{key}': {name} takes {', '.join(known) or 'no options'}"
                + suggestion(key.lower(), known)
            )
        weights: Params = {"layer": {"kernel": jax.ShapeDtypeStruct((2, 3), jnp.float32)}}
    else:
        weights = learned(config.architecture.param_shapes())  # it may pick among them by name
    try:
        updates, _ = jax.eval_shape(lambda rate, weights: first_step(config, rate, weights), 1.0, weights)
        if jax.tree.map(jnp.shape, updates) != jax.tree.map(jnp.shape, weights):
            raise ValueError("its updates do not have the shapes of the weights")
    except Exception as error:  # Optax checks little, so a bad value fails in any way
        options = f" with optimizer_options {dict(config.optimizer_options)}" if config.optimizer_options else ""
        raise MlicError(
            f"optimizer {name!r}{options} cannot take a step from gradients alone: {first_line(error)}"
        ) from error


def first_step(config: TrainConfig, rate: Any, weights: Params) -> tuple[Any, optax.OptState]:
    """Takes one step from a fresh state. It is only ever traced."""
    return optimizer(config, peak=rate).update(weights, optimizer(config).init(weights), weights)
