"""A family of networks: the four transforms and the slice that stand around the one slice loop."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import flax.linen as nn
import numpy as np

from .config import ModelConfig, Params
from .transforms import Transform


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    g_a: Callable[..., Transform]  # built from the config, `remat`, and the `shared` modules by name
    g_s: Callable[..., Transform]
    h_a: Callable[[ModelConfig], nn.Module]
    h_s: Callable[[ModelConfig], nn.Module]
    slice: type[nn.Module]  # `entropy.Slice`, or a subclass
    shared: Mapping[str, Callable[[ModelConfig], nn.Module]] = dataclasses.field(default_factory=dict)  # by g_a and g_s
    prior_spread: Callable[[int], np.ndarray] = lambda channels: np.full(channels, 10.0)  # z's width at the start

    def transform(self, name: str, config: ModelConfig, remat: bool = False) -> Any:
        """Builds "g_a" or "g_s" alone, to be applied with `transform_params`."""
        return getattr(self, name)(config, remat, **{key: build(config) for key, build in self.shared.items()})

    def transform_params(self, name: str, params: Params) -> Params:
        """Picks that transform's weights from the whole model's."""
        return {**params.get(name, {}), **{key: params[key] for key in self.shared}}
