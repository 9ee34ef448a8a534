"""How y − μ becomes the values that are coded, and what those cost."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..ops.gradients import round_through
from .config import ModelConfig
from .priors import conditional_bits


@dataclasses.dataclass(frozen=True)
class Rounding:
    distribution: str

    def __call__(self, offsets: Array, scales: Array, inside: Array) -> Array:
        """Returns the values for one pass, with a gradient. `inside` is false on padding."""
        return round_through(offsets)

    def bits(self, offsets: Array, values: Array, scales: Array, noise: Array | None) -> Array:
        """Returns the bits of the values; or in training, of the offsets plus `noise`."""
        return conditional_bits(jnp.round(offsets) if noise is None else offsets + noise, scales, self.distribution)


def quantizer_of(config: ModelConfig) -> Any:
    """Returns the paper's quantiser, or the trellis if the config asks for that."""
    if config.trellis:
        from ..embedded.trellis import Trellis  # here, so that the paper's model works without that folder

        return Trellis(config.distribution, config.trellis, config.slices)
    return Rounding(config.distribution)
