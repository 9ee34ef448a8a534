"""The one interface to a model. `ModelConfig` has it for MLIC++, and `RegisteredConfig` for a forward pass."""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from mlic_jax.model import schema
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.runtime import forks

if TYPE_CHECKING:
    from mlic_jax.model.family import Family


class Config(Protocol):
    @property
    def lambdas(self) -> tuple[float, ...]:
        """One λ, or those of quality 1 and 6."""

    @property
    def metric(self) -> str: ...

    @property
    def variable_rate(self) -> bool: ...

    @property
    def multiple(self) -> int:
        """What the sides of a training crop must divide by."""

    @property
    def derived(self) -> bool:
        """Whether its codec is derived from a forward pass. If not, its entropy model runs in integers."""

    @property
    def lapped(self) -> bool:
        """Whether y holds a picture's coefficients, so that its steps may vary by frequency and by place."""

    @property
    def family(self) -> "Family | None":
        """The networks around MEM++, if it has that."""

    def lambda_at(self, quality: Any) -> Any: ...

    def describe(self) -> str: ...

    def to_table(self) -> dict[str, Any]:
        """What is stored beside the weights."""

    def identity(self, unread: bool = False) -> dict[str, Any]:
        """What a file's model id covers of it. With `unread`, also the settings that its networks never read."""

    def param_shapes(self) -> Params: ...

    def initial_params(self, key: Any) -> Params: ...


def from_table(table: Any) -> Config:
    if isinstance(table, Mapping) and "name" in table:
        with forks.importing():
            from mlic_jax.forward.registry import RegisteredConfig

        return RegisteredConfig.from_table(table)
    return schema.build(ModelConfig, table, "model.")


def as_config(given: Any, lambdas: Any = None) -> Config:
    """Returns the config that a user's argument stands for, with `lambdas` in place of its own if they are given.

    That may be a config of ours, one of an unedited copy of `model/`, or an instance of a registered model.
    """
    config = given if isinstance(given, ModelConfig) else _converted(given)
    if lambdas is None:
        return config
    return from_table(config.to_table() | {"lambdas": [lambdas] if isinstance(lambdas, numbers.Real) else lambdas})


def _converted(given: Any) -> Config:
    from mlic_jax.forward.registry import RegisteredConfig  # which imports JAX
    from mlic_jax.weights import copies

    if isinstance(given, RegisteredConfig):
        return given
    return copies.as_ours(given) if hasattr(given, "to_table") else RegisteredConfig.of(given)
