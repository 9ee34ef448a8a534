"""Makes a model's config from a stored table, or from what a user passes."""

import numbers
from collections.abc import Mapping
from typing import Any, Protocol

from mlic_jax.model import schema
from mlic_jax.model.config import ModelConfig
from mlic_jax.runtime import forks
from mlic_jax.weights.architectures import architecture_of


class Config(Protocol):
    """What `ModelConfig` and `RegisteredConfig` have in common. architectures.py has what they do not."""

    @property
    def lambdas(self) -> tuple[float, ...]:
        """One λ, or those of quality 1 and 6."""

    @property
    def metric(self) -> str: ...

    @property
    def variable_rate(self) -> bool: ...

    @property
    def lapped(self) -> bool:
        """Whether y holds a picture's coefficients, so that its steps may vary by frequency and by place."""

    def lambda_at(self, quality: Any) -> Any: ...


def from_table(table: Any) -> Config:
    if isinstance(table, Mapping) and "name" in table:
        with forks.importing():
            from mlic_jax.forward.config import RegisteredConfig

        return RegisteredConfig.from_table(table)
    return schema.build(ModelConfig, table, "model.")


def as_config(given: Any, lambdas: Any = None) -> Config:
    """Returns the config that a user's argument stands for, with `lambdas` in place of its own if they are given.

    That may be a config of ours, one of an unedited copy of `model/`, or an instance of a registered model.
    """
    config = given if isinstance(given, ModelConfig) else _converted(given)
    if lambdas is None:
        return config
    return from_table(
        architecture_of(config).to_table() | {"lambdas": [lambdas] if isinstance(lambdas, numbers.Real) else lambdas}
    )


def is_model_config(given: Any) -> bool:
    """Returns whether this is a `ModelConfig`, of ours or of a copy of `model/`."""
    return any(kind.__name__ == "ModelConfig" for kind in type(given).__mro__)


def _converted(given: Any) -> Config:
    from mlic_jax.forward.config import RegisteredConfig  # which imports JAX
    from mlic_jax.weights import copies

    if isinstance(given, RegisteredConfig):
        return given
    return copies.as_ours(given) if is_model_config(given) else RegisteredConfig.of(given)
