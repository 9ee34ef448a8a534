"""What both descents of `--effort` share: a soft rounding, and the Adam loop that hardens it.

The method is stochastic Gumbel annealing (Yang, Bamler and Mandt, 2020): each value is a random mix of its two
neighbouring integers, and the mix hardens as the temperature falls. Their noise suits thousands of steps, so a
`Schedule` scales it down.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax import progress
from mlic_jax.coding.efforts import Schedule

_BETA_1, _BETA_2 = 0.6, 0.99  # Adam's, with little momentum


def soft_round(x: Array, noise: Array, temperature: Array) -> Array:
    below = jnp.floor(x)
    part = jnp.clip(x - below, 1e-4, 1 - 1e-4)
    preference = jnp.log((1 + part) * part / ((1 - part) * (2 - part))) / 2  # atanh(part) - atanh(1 - part)
    return below + jax.nn.sigmoid((preference / temperature + noise) / temperature)


def mixed_bits(values: Array, bits_of: Callable[[Array], Array]) -> Array:
    """Returns what softly rounded values cost, which is the same mix of their two integers' costs."""
    below = jnp.floor(values)
    low, high = bits_of(below), bits_of(below + 1)
    return low + (values - below) * (high - low)


def anneal(
    gradient_at: Callable[[np.ndarray, float, np.random.Generator], Array], values: np.ndarray, schedule: Schedule
) -> np.ndarray:
    """Returns better values. `gradient_at(values, temperature, random)` draws its own noise from that generator."""
    random = np.random.default_rng(0)
    hot, cold = schedule.temperatures
    mean = np.zeros_like(values)
    square = np.zeros_like(values)
    for step in progress.track(range(schedule.steps), "descending", "step"):
        temperature = hot * (cold / hot) ** (step / (schedule.steps - 1))
        gradient = np.asarray(gradient_at(values, temperature, random))
        gradient = np.where(np.abs(gradient) < 1e15, gradient, 0)  # which drops NaN too
        mean = _BETA_1 * mean + (1 - _BETA_1) * gradient
        square = _BETA_2 * square + (1 - _BETA_2) * gradient**2
        bias_correction = (1 - _BETA_2 ** (step + 1)) ** 0.5 / (1 - _BETA_1 ** (step + 1))
        rate = schedule.learning_rate * (1 - 0.9 * step / schedule.steps) * bias_correction
        values = values - rate * mean / (np.sqrt(square) + schedule.epsilon)
    return values
