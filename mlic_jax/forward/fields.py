"""The settings of a registered model: which of its class's arguments a config can hold, and how it holds them."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, get_origin

import flax.linen as nn

from mlic_jax.errors import MlicError
from mlic_jax.model import schema

_SIMPLE = {each.__name__: each for each in (bool, int, float, str)}


class Field(NamedTuple):
    default: Any  # or `dataclasses.MISSING`
    hint: Any

    @property
    def settable(self) -> bool:
        """Whether a file can hold it. Others, such as functions and dtypes, keep their defaults."""
        return self.default is dataclasses.MISSING or _is_plain(self.default) or is_table(self.default)

    def converted(self, key: str, value: Any) -> Any:
        """Returns a config's value as the class takes it, or refuses it under the name `key`."""
        if is_table(self.default):
            changes = dataclasses.asdict(value) if is_table(value) else value
            schema.require(isinstance(changes, Mapping), key, "a table", value)
            with errors_of_a_copy():
                return schema.build(type(self.default), dataclasses.asdict(self.default) | dict(changes), f"{key}.")
        hint = _SIMPLE.get(self.hint, self.hint) if isinstance(self.hint, str) else self.hint
        if hint in _SIMPLE.values() or get_origin(hint) is Literal:
            return None if value is self.default is None else schema.convert(hint, value, key)
        schema.require(_is_plain(value), key, "a number, text or a list of those", value)
        schema.require(isinstance(value, list | tuple) or not isinstance(self.default, tuple), key, "a list", value)
        return frozen(value)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def frozen(value: Any) -> Any:
    """Turns lists into tuples, so that a config can be hashed."""
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


def is_table(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type | nn.Module)


@contextlib.contextmanager
def errors_of_a_copy() -> Iterator[None]:
    """A copy of `model/` has an `MlicError` of its own. This raises ours in its place, which commands print plainly."""
    try:
        yield
    except ValueError as error:
        if type(error).__name__ == "MlicError" and not isinstance(error, MlicError):
            raise MlicError(str(error)) from error
        raise
