"""A user's copy of `model/`, edited in any way, as a registered model.

It trains on its own forward pass and its own bits. For files, each call of the copy's `send` becomes a call of `code`,
under the copy's own CDF. So no network, loop or distribution of this package stands in for one of the copy's.
"""

import dataclasses
import functools
import inspect
import sys
import typing
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.errors import MlicError
from mlic_jax.forward import calls, parts
from mlic_jax.forward.adapters import Adapter
from mlic_jax.forward.fields import Field, errors_of_a_copy
from mlic_jax.model.config import CELL, TRAINED_QUALITIES


def is_lifted(model: type) -> bool:
    """Returns whether a Linen class is called as `MLIC` is, and so cannot be passed `code`."""
    parameters = inspect.signature(model.__call__).parameters
    if "code" in parameters:
        return False
    takes_only_x = sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters.values()) < 3
    if _package_of(model):
        return takes_only_x or "noise_keys" in parameters
    return takes_only_x and "noise_keys" in parameters  # a copy from before sending.py, which is then refused


def _package_of(model: type) -> str:
    """Returns the name of the `model/` that a class or one of its bases is from, or else ""."""
    packages = (base.__module__.rpartition(".")[0] for base in model.__mro__)
    return next((name for name in packages if hasattr(sys.modules.get(f"{name}.sending"), "sender")), "")


class _Centred(NamedTuple):
    cdf: Callable[[Array], Array]
    mean: float = 0.0


def _send_through(code: Any, symbols: Array, unrounded: Array, cdf: Any, name: str, where: Any) -> Array:
    """Stands for the copy's `send`.

    `code` rounds to the copy's symbols, while noise and effort start from `unrounded`.
    """
    value = symbols + jax.lax.stop_gradient(unrounded - symbols).clip(-0.49, 0.49)
    return code(value, _Centred(cdf), where=where, name=name)


def bits_of(output: Any) -> dict[str, Array]:
    """Returns the fields of a copy's output that are named `NAME_bits`, by NAME."""
    fields = output._asdict() if isinstance(output, tuple) and hasattr(output, "_asdict") else vars(output)
    return {name.removesuffix("_bits"): bits for name, bits in fields.items() if name.endswith("_bits")}


def refuse_trellis(config: Any) -> None:
    if getattr(config, "trellis", 0):
        raise MlicError(parts.ONLY_ROUNDS)


def _quality_at(lambdas: tuple[float, ...], lmbda: Array) -> Array:
    """Returns the quality that has this λ."""
    if len(lambdas) == 1:
        raise MlicError(parts.ONE_RATE)
    first, last = TRAINED_QUALITIES
    return first + (last - first) * jnp.log(lmbda / lambdas[0]) / np.log(lambdas[1] / lambdas[0])


class LiftedAdapter(Adapter):
    multiple = CELL
    holds_lambdas = True
    has_own_rates = True

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if not (package := _package_of(model)):
            raise MlicError(
                f"{model.__name__} is from a copy of model/ that has no sending.py, so nothing says what its files "
                "would hold. Copy that file too, and call `send` where today's mem.py and priors.py do"
            )
        self.sender = sender = sys.modules[f"{package}.sending"].sender
        self.find_medians = getattr(sys.modules.get(f"{package}.priors"), "find_medians", None)

        class Forward(model):
            """The copy's model. Called with `code`, it is a forward pass, and returns only x̂."""

            def __call__(self, x: Array, code: Any = None, lmbda: Any = None, **options: Any) -> Any:
                with errors_of_a_copy():
                    if code is None:
                        return super().__call__(x, **options)
                    if not self.is_initializing():
                        refuse_trellis(self.config)
                    if lmbda is not None:
                        options["quality"] = _quality_at(self.config.lambdas, lmbda)
                    with calls.setting(sender, functools.partial(_send_through, code)):
                        return super().__call__(x, **options).x_hat

        Forward.__name__ = Forward.__qualname__ = model.__name__
        self._forward = Forward

    def fields(self) -> dict[str, Field]:
        fields = super().fields()
        if fields["config"].default is dataclasses.MISSING:
            kind = fields["config"].hint
            kind = typing.get_type_hints(self.model)["config"] if isinstance(kind, str) else kind
            fields["config"] = Field(kind(), kind)
        return fields

    def takes(self, argument: str) -> bool:
        return argument == "lmbda" or super().takes(argument)

    def module(self, settings: Mapping[str, Any]) -> nn.Module:
        return self._forward(**settings)

    def made(self, instance: Any) -> bool:
        return type(instance) in (self.model, self._forward)
