"""A family of networks: what stands around the one slice loop, and what the codec and the optimiser know of it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import flax.linen as nn
import numpy as np

from .config import ModelConfig, Params
from .priors import find_medians
from .transforms import Transform


@dataclasses.dataclass(frozen=True)
class Needs:
    """How `--effort` is to run a family's g_s."""

    descent_piece: int = 48  # the most cells along a side that are optimised at once
    descent_remat: bool = True  # g_s's activations are too large to keep for a gradient


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    g_a: Callable[..., Transform]  # from the config, `remat`, and the `shared` modules by name
    g_s: Callable[..., Transform]
    h_a: Callable[[ModelConfig], nn.Module]
    h_s: Callable[[ModelConfig], nn.Module]
    slice: type[nn.Module]  # `entropy.Slice`, or a subclass
    shared: Mapping[str, Callable[[ModelConfig], nn.Module]] = dataclasses.field(default_factory=dict)
    prior_spread: Callable[[int], np.ndarray] = lambda channels: np.full(channels, 10.0)  # of z, at the start

    needs: Needs = dataclasses.field(default_factory=Needs)
    # For `tune` and `roi`, if y is a picture's coefficients: each channel's colour and frequency,
    spectrum: Callable[[ModelConfig], tuple[np.ndarray, np.ndarray]] | None = None
    coefficients: Callable[[ModelConfig, Params, Any], Any] | None = None  # and the transform, from g_s's weights

    # For the optimiser, with a weight's path. A group is one of those in `training.step.optimizer`.
    group_of: Callable[[tuple[str, ...]], str | None] = lambda path: None
    project: Callable[[Params], Params] = lambda params: params  # back onto its constraints, after a step
    medians: Callable[[Params], Any] = find_medians  # of z, from the prior's weights, after a step
    on_angles: Callable[[Any], Any] | None = None  # wraps the optimiser of its "rotations"

    def transform(self, name: str, config: ModelConfig, remat: bool = False) -> Transform:
        """g_a or g_s, to run alone with `transform_params`."""
        return getattr(self, name)(config, remat, **{key: build(config) for key, build in self.shared.items()})

    def transform_params(self, name: str, params: Params) -> Params:
        return {**params.get(name, {}), **{key: params[key] for key in self.shared}}
