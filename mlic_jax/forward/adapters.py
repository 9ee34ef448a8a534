"""How a registered class becomes a Linen module that is called as `module(x, code)`.

`Adapter` is for a Linen forward pass, which is one already. `PartsAdapter` is for `parts.MLICPlusPlus`, lifted.py has
the adapter for a copy of `model/`, and nnx_models.py the one for an NNX class.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import flax.linen as nn

from mlic_jax.errors import MlicError
from mlic_jax.forward import parts
from mlic_jax.forward.fields import Field
from mlic_jax.forward.replacements import takes


class Adapter:
    multiple = 64  # what a picture's sides are extended to, unless `register_model` is told
    holds_lambdas = False  # whether the class has a `config` of MLIC++, whose two λ make it variable-rate
    has_own_rates = False  # whether it trains on the bits that it returns itself, as `MLIC` does

    def __init__(self, model: Any) -> None:
        self.model = model

    def fields(self) -> dict[str, Field]:
        """Returns the arguments that the class is built with."""
        return {
            f.name: Field(f.default if f.default_factory is dataclasses.MISSING else f.default_factory(), f.type)
            for f in dataclasses.fields(self.model)
            if f.init and f.name not in ("name", "parent")
        }

    def takes(self, argument: str) -> bool:
        """Returns whether the module is to be passed `lmbda`, `train` or `given`."""
        return takes(self.model, argument)

    def needs(self, argument: str) -> bool:
        """Returns whether `__call__` names that argument, and has no default for it."""
        parameter = inspect.signature(self.model.__call__).parameters.get(argument)
        return parameter is not None and parameter.default is parameter.empty

    def module(self, settings: Mapping[str, Any]) -> nn.Module:
        return self.model(**settings)

    def made(self, instance: Any) -> bool:
        """Returns whether a user's object is one of this class, or a module that `module` made."""
        return type(instance) is self.model

    def settings_of(self, instance: Any) -> dict[str, Any]:
        """Returns the settings that an instance was built with."""
        for key, field in self.fields().items():
            if not field.settable and getattr(instance, key) != field.default:
                raise MlicError(f"the field {key!r} cannot be stored, so it must keep its default")
        return {key: getattr(instance, key) for key, field in self.fields().items() if field.settable}

    def check_rebuilt(self, instance: Any, module: nn.Module, x: Any, arguments: Mapping[str, Any]) -> None:
        """Refuses an instance that computes something else than the module that its settings make."""


class PartsAdapter(Adapter):
    """The adapter for a subclass of `MLICPlusPlus` that keeps its `__call__`."""

    holds_lambdas = True

    def takes(self, argument: str) -> bool:
        if argument == "train":  # or the whole model would be traced twice to find its weights
            kinds = (getattr(kind, "func", kind) for kind in parts.replaced(self.model).values())
            return any(takes(kind, "train") for kind in kinds)
        return super().takes(argument)
