"""Builds config dataclasses from TOML or JSON tables, and refuses a bad key or value by name."""

import dataclasses
import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from ..errors import MlicError

T = TypeVar("T")
_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


def build(kind: type[T], table: Any, prefix: str = "", **ready: Any) -> T:
    """Builds a dataclass from a table. `ready` holds fields that have been built already."""
    if not isinstance(table, Mapping):
        raise MlicError(f"{prefix.rstrip('.') or 'the config'} must be a table, not {table!r}")
    hints = get_type_hints(kind)
    for key in sorted(table.keys() - hints.keys()):
        raise MlicError(f"unknown key {prefix + key!r}{suggestion(key, hints, prefix)}")
    return kind(**{key: convert(hints[key], value, prefix + key) for key, value in table.items()}, **ready)


def suggestion(name: str, known: Iterable[str], prefix: str = "") -> str:
    """Returns the end of a message about an unknown name: the closest known one, if any is close."""
    return "".join(f"; did you mean {prefix + each!r}?" for each in difflib.get_close_matches(name, list(known), n=1))


def conform(config: Any, prefix: str) -> None:
    """Holds a frozen dataclass that was built in Python to the same types. Lists and arrays become tuples."""
    for key, hint in get_type_hints(type(config)).items():
        object.__setattr__(config, key, convert(hint, getattr(config, key), prefix + key))


def require(holds: object, key: str, rule: str, value: object) -> None:
    if not holds:
        raise MlicError(f"{key} must be {rule}, not {value!r}")


def convert(hint: Any, value: Any, key: str) -> Any:
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return build(hint, value, key + ".")
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's arrays and scalars
    options = get_args(hint)
    if get_origin(hint) is Literal:
        require(value in options, key, "one of " + ", ".join(map(repr, options)), value)
        return options[options.index(value)]
    if get_origin(hint) is tuple:
        require(isinstance(value, list | tuple), key, "a list", value)
        hints = options[:1] * len(value) if options[-1] is Ellipsis else options
        require(len(hints) == len(value), key, f"a list of {len(hints)} values", value)
        return tuple(convert(item_hint, item, key) for item_hint, item in zip(hints, value, strict=True))
    if hint is float and type(value) is int and abs(value) < 2**53:
        value = float(value)
    if hint is int and type(value) is float and value.is_integer():  # steps = 2e6
        value = int(value)
    require(type(value) is hint and (hint is not float or math.isfinite(value)), key, _KINDS[hint], value)
    return value
