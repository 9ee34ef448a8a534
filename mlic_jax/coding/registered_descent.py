"""Gradient descent on what a forward pass codes for one tile, for rate plus λ · distortion.

The values of all calls of `code`, in order, are one long vector, and the pass is replayed with that in their places.
So the analysis drops out, and any model will do. annealing.py relaxes the rounding.
The indexes of a Categorical stay as they are.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax import metrics
from mlic_jax.coding.annealing import anneal, mixed_bits, soft_round
from mlic_jax.coding.efforts import Schedule
from mlic_jax.distributions import Categorical, Distribution, mass
from mlic_jax.errors import MlicError, first_line
from mlic_jax.forward import calls, replay
from mlic_jax.model.priors import bits_of
from mlic_jax.runtime import jaxprs, programs


class _Relaxing(calls.Code):
    def rounded(self, value: Array, mean: Array, where: Array, distribution: Distribution, name: str | None) -> Array:
        offsets = replay.PLACEHOLDER.bind(value, mean, whole=isinstance(distribution, Categorical))
        if isinstance(distribution, Categorical):
            bits = distribution.bits(offsets)
        else:
            bits = mixed_bits(offsets, lambda symbols: bits_of(mass(distribution, mean + symbols)))
        return replay.COUNT_BITS.bind(
            jnp.where(where, offsets + mean, 0), jnp.where(where, bits, 0), label=replay.UNNAMED
        )

    def parallel_context(self, value: Array) -> Array | None:
        return None


_RELAXING = _Relaxing()


def _gradient(
    forward: calls.Forward,
    metric: str,
    params: Any,
    x: Array,
    lmbda: Array,
    values: Array,
    noise: Array,
    settings: Array,
) -> Array:
    """Returns the gradient for `values` of the cost in bits. `settings` are a factor on λ, and the temperature."""
    lambda_factor, temperature = settings

    def cost(values: Array) -> Array:
        def fill(equation: jaxprs.Equation, inputs: list[Array], totals: replay.Totals) -> Array:
            mean = inputs[1]
            value, draws = (
                lax.dynamic_slice(v, [totals.filled], [mean.size]).reshape(mean.shape) for v in (values, noise)
            )
            return jnp.round(value) if equation.params["whole"] else soft_round(value - mean, draws, temperature)

        x_hat, totals = replay.run(lambda x: calls.run(forward, params, x, _RELAXING, lmbda), x, fill)
        return (
            totals.bits[0]
            + lambda_factor * lmbda[0] * (x.size // 3) * metrics.distortion(metric, x, x_hat.clip(0, 1))[0]
        )

    return jax.grad(cost)(values)


class Descent:
    def __init__(self, forward: calls.Forward, metric: str, params: Callable[[], Any]) -> None:
        """`params()` gives the weights, on the device."""
        self._program = programs.Program(functools.partial(_gradient, forward, metric))
        self._params = params

    def __call__(self, x: np.ndarray, lmbda: np.ndarray, values: np.ndarray, schedule: Schedule) -> np.ndarray:
        """Returns better values for the tile x. The pass is given λ, as [1]."""
        fixed = self._params(), *programs.put((x, lmbda))

        def gradient_at(values: np.ndarray, temperature: float, random: np.random.Generator) -> Array:
            settings = np.array([schedule.lambda_factor, temperature], np.float32)
            noise = schedule.noise_scale * random.logistic(size=len(values)).astype(np.float32)
            try:
                return self._program(*fixed, values, noise, settings)
            except MlicError:
                raise
            except (NotImplementedError, ValueError) as error:
                raise MlicError(f"effort needs the gradient of this model's decoder: {first_line(error)}") from error

        return anneal(gradient_at, values, schedule)
