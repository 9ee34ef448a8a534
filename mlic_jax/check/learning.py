"""Checks of the float model: its forward pass, its gradient, and a step of training."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from mlic_jax.check import subjects
from mlic_jax.model.config import Params
from mlic_jax.runtime import programs
from mlic_jax.training import mesh
from mlic_jax.training.loss import rate_distortion
from mlic_jax.training.recipes import TrainConfig
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.step import Hyperparameters
from mlic_jax.weights.tensors import flatten

Values = dict[str, np.ndarray]
ROWS, CROP = 8, 32
_RATE = 0.01
_UNOPTIMISED = {"xla_backend_optimization_level": 0} | programs.CPU_OPTIONS
_STRIDE = 7  # of a long array, one value in so many is stored


class Tolerance(NamedTuple):
    """Bounds on the error's length, as a share of the values' length."""

    forward: float
    gradient: float


# Products in TF32 must not pass for float32. In bfloat16 some latents round the other way, which moves the rest.
TOLERANCES = {"float32": Tolerance(5e-5, 5e-4), "bfloat16": Tolerance(0.05, 0.25)}


def _config(name: str, dtype: str, rows: int = ROWS) -> TrainConfig:
    settings: Any = {"batch_size": rows, "crop": CROP, "learning_rate": _RATE, "clip": 1e9, "precision": "highest"}
    return TrainConfig(subjects.model(name).config, **settings | {"dtype": dtype})


def _run(function: Any, device: Any, *arguments: Any) -> Any:
    """Compiles and runs a function. On a CPU it is not optimised, which would take far longer than its one run."""
    options = _UNOPTIMISED if device.platform == "cpu" else None
    return jax.device_get(function.lower(*arguments).compile(options)(*arguments))


def _by_part(label: str, weights: Params) -> Values:
    """Groups the values by part of the model. The medians of z are left out, since they are found and not learned."""
    parts: dict[str, list[np.ndarray]] = {}
    for name, value in sorted(flatten(weights).items()):
        if not name.endswith("medians"):
            parts.setdefault(f"{label} {name.split('/')[0]}", []).append(value.ravel())
    return {part: np.concatenate(values) for part, values in parts.items()}


def forward_values(name: str, dtype: str, device: Any) -> Values:
    inputs = subjects.model(name).params, subjects.batch(ROWS, CROP)["image"] / np.float32(255)
    with jax.default_matmul_precision("highest"):
        run = jax.jit(functools.partial(rate_distortion, _config(name, dtype)))
        scores, x_hat = _run(run, device, *jax.device_put(inputs, device))[1]
    return {"x̂": x_hat.ravel() - 0.5, "the rate": scores["bpp"], "the loss": scores["loss"]}


@functools.cache
def _step(name: str, dtype: str, devices: tuple[Any, ...]) -> tuple[Values, Params, Params]:
    """Returns the scores, the gradient and the new weights. The batch's mean is the same on any number of devices."""
    config = _config(name, dtype, math.lcm(ROWS, len(devices)))
    stacks, (whole, split) = Stacks(config), mesh.shardings(devices)
    state = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), mesh.state_shapes(config))
    state = state._replace(params=stacks.stack(subjects.model(name).params))
    batch = mesh.place(subjects.batch(config.batch_size, CROP), split)
    step = mesh.sharded_step(config, devices)
    state, scores = _run(step, devices[0], mesh.place(state, whole), batch, Hyperparameters.of(config))
    gradient = jax.tree.map(lambda mean: 10 * mean, optax.tree.get(state.optimizer, "mu"))  # Adam's first tenth
    scores = {"the rate": scores["bpp"], "the loss": scores["loss"]}
    return scores, stacks.unstack(gradient), stacks.unstack(state.params)


def gradient_values(name: str, dtype: str, devices: tuple[Any, ...]) -> Values:
    scores, gradient, _ = _step(name, dtype, devices)
    return scores | _by_part("the gradient of", gradient)


def sample(values: Values) -> Values:
    """Returns the sample of the values that is stored for comparison."""
    return {key: np.ravel(value)[:: _STRIDE if value.size > 1000 else 1] for key, value in values.items()}


def _stored(name: str, what: str) -> Values:
    with np.load(subjects.KNOWN / f"{name}_{what}.npz") as file:
        return dict(file)


def _compare(got: Mapping[str, np.ndarray], wanted: Mapping[str, np.ndarray], tolerance: float) -> list[str]:
    errors = {key: np.linalg.norm(got[key] - value) / np.linalg.norm(value) for key, value in wanted.items()}
    return [
        f"{key} is off by {error:.1e} of its size, and {tolerance:.0e} is allowed"
        if np.isfinite(error)
        else f"{key} holds NaN or infinite values"
        for key, error in errors.items()
        if not error <= tolerance
    ]


def forward(name: str, dtype: str, device: Any) -> list[str]:
    """Checks that x̂ and the rate are as they were on another machine, in float32."""
    return _compare(sample(forward_values(name, dtype, device)), _stored(name, "forward"), TOLERANCES[dtype].forward)


def gradient(name: str, dtype: str, device: Any) -> list[str]:
    """Checks that the training loss's gradient is as it was on another machine, for each part of the model."""
    got = sample(gradient_values(name, dtype, (device,)))
    return _compare(got, _stored(name, "gradient"), TOLERANCES[dtype].gradient)


def step(name: str, dtype: str, device: Any, devices: tuple[Any, ...]) -> list[str]:
    """Checks that a step on all devices finds one device's loss and gradient, and moves the weights by them."""
    together = gradient_values(name, dtype, devices)  # first, since every host must come this far
    differences = _compare(together, gradient_values(name, dtype, (device,)), TOLERANCES[dtype].gradient)
    _, slopes, after = _step(name, dtype, devices)
    moves = jax.tree.map(np.subtract, after, subjects.model(name).params)
    adams = jax.tree.map(lambda slope: -_RATE * slope / (np.abs(slope) + 1e-8), slopes)
    return differences + _compare(_by_part("the update of", moves), _by_part("the update of", adams), 1e-3)
