"""What the rest of the package asks of a model, whichever of the two kinds it is.

A config is only settings. `architecture_of(config)` gives the object that knows its weights' shapes, its id and so on:

    ModelConfig       ─► Mlic         MLIC++ and the embedded models, whose entropy model runs in integers
    RegisteredConfig  ─► Registered   any forward pass, whose codec is derived from it

JAX is imported only within methods, so that the embedded models' codec need not wait for it.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mlic_jax.embedded import LAPPED_SIZES
from mlic_jax.engine import plan_cache
from mlic_jax.errors import MlicError
from mlic_jax.forward.variables import flatten
from mlic_jax.model.config import BUILT_IN_TRANSFORMS, CELL, ModelConfig, Params

if TYPE_CHECKING:
    from mlic_jax.forward.config import RegisteredConfig
    from mlic_jax.forward.example import Example

Shapes = Mapping[str, tuple[int, ...]]  # of a model's tensors, by flat name
_SMALLEST_PICTURE = (1, 64, 64, 3)


class Architecture:
    def __init__(self, config: Any) -> None:
        self.config = config

    @property
    def multiple(self) -> int:
        """The number that the sides of a training crop must divide by."""
        raise NotImplementedError

    def describe(self) -> str:
        """Returns a few words for a message."""
        raise NotImplementedError

    def to_table(self) -> dict[str, Any]:
        """Returns the settings as they are stored beside the weights."""
        raise NotImplementedError

    def id_settings(self, with_unused: bool = False) -> dict[str, Any]:
        """Returns the settings that a model's id covers. `with_unused` adds those that its networks never read."""
        raise NotImplementedError

    def param_shapes(self) -> Params:
        """Returns the tree of weights, with a `jax.ShapeDtypeStruct` for each."""
        raise NotImplementedError

    def tensor_shapes(self) -> Shapes:
        return {name: like.shape for name, like in flatten(self.param_shapes()).items()}

    def initial_params(self, key: Any) -> Params:
        raise NotImplementedError

    def as_linen(self, params: Params) -> tuple[Any, dict[str, Any]]:
        """Returns the model as a Linen module, and these weights as its variables."""
        raise NotImplementedError

    def check_examples(self, example: "Example") -> None:
        """Refuses a dataset of such examples, if the model cannot take them."""

    def for_examples(self, example: "Example") -> Any:
        """Returns the config to train on a dataset of such examples."""
        return self.config


class Mlic(Architecture):
    config: ModelConfig

    @property
    def multiple(self) -> int:
        return CELL

    def describe(self) -> str:
        config = self.config
        kind = f"the {config.layout} layout" if config.transforms == "residual" else f"{config.transforms} transforms"
        return f"{kind}, N = {config.channels}, M = {config.latent_channels}, {len(config.slices)} slices"

    def to_table(self) -> dict[str, Any]:
        return dataclasses.asdict(self.config)

    def id_settings(self, with_unused: bool = False) -> dict[str, Any]:
        ignored = ["metric"] if self.config.variable_rate else ["metric", "lambdas"]
        if self.config.transforms == "residual" and not with_unused:
            ignored += LAPPED_SIZES
        return {key: value for key, value in changed_settings(self.config).items() if key not in ignored}

    def param_shapes(self) -> Params:
        from mlic_jax.model.families import family_of

        return _mlic_shapes(self.config, family_of(self.config))

    def tensor_shapes(self) -> Shapes:
        """The shapes come from the model's plans if it has those, so that it is traced only once."""
        has_plans = self.config.transforms in BUILT_IN_TRANSFORMS
        return plan_cache.shapes(self.config) if has_plans else super().tensor_shapes()

    def initial_params(self, key: Any) -> Params:
        import jax

        return _mlic(self.config).lazy_init(key, jax.ShapeDtypeStruct(_SMALLEST_PICTURE, np.float32))["params"]

    def as_linen(self, params: Params) -> tuple[Any, dict[str, Any]]:
        return _mlic(self.config), {"params": params}

    def check_examples(self, example: "Example") -> None:
        if not example.is_picture:
            raise MlicError(
                f"MLIC++ takes pictures [height, width, 3], and this dataset has {example.describe()}. "
                "Register a model for those, and pick it with model.name"
            )


class Registered(Architecture):
    config: "RegisteredConfig"

    @property
    def multiple(self) -> int:
        return self.config.multiple

    def describe(self) -> str:
        settings = (f"{key} = {value}" for key, value in self.config.fields if key != "config")
        return ", ".join([self.config.name, *settings])

    def to_table(self) -> dict[str, Any]:
        return self.config.to_table()

    def id_settings(self, with_unused: bool = False) -> dict[str, Any]:
        """The class's fields are left out, since its author may add to them."""
        return {"name": self.config.name} | ({"lambdas": self.config.lambdas} if self.config.variable_rate else {})

    def param_shapes(self) -> Params:
        return self.config.param_shapes()

    def initial_params(self, key: Any) -> Params:
        import jax

        return jax.jit(self.config.init)(key)

    def as_linen(self, params: Params) -> tuple[Any, dict[str, Any]]:
        """The module remembers its config, so that `save` stores it again as it was trained."""
        from mlic_jax.forward.calls import TRAINED_AS

        module = self.config.module
        object.__setattr__(module, TRAINED_AS, self.config)
        return module, self.config.variables(params)

    def for_examples(self, example: "Example") -> Any:
        return self.config.for_examples(example)


def architecture_of(config: Any) -> Architecture:
    return Mlic(config) if isinstance(config, ModelConfig) else Registered(config)


def changed_settings(config: ModelConfig) -> dict[str, Any]:
    """Returns the fields that differ from the paper's defaults."""
    return {key: value for key, value in dataclasses.asdict(config).items() if value != getattr(ModelConfig, key)}


def _mlic(config: ModelConfig) -> Any:
    from mlic_jax.model.mlic import MLIC

    return MLIC(config)


@functools.lru_cache(maxsize=16)
def _mlic_shapes(config: ModelConfig, family: object) -> Params:
    """The family is part of the cache's key, since a name may be registered again."""
    import jax

    x = jax.ShapeDtypeStruct(_SMALLEST_PICTURE, np.float32)
    return jax.eval_shape(lambda x: _mlic(config).init(jax.random.key(0), x), x)["params"]
