"""The names that `model.transforms` may take, each for a `Family` of networks."""

import importlib
from typing import Any

from mlic_jax.errors import MlicError

_BUILT_IN = {"residual": "mlic_jax.model.paper", "lapped": "mlic_jax.embedded.family"}  # imported on first use
_added: dict[str, Any] = {}


def add(name: str, family: Any) -> None:
    if not isinstance(name, str) or not name or name in _BUILT_IN:
        raise MlicError(f"transforms need a name of their own, other than {' and '.join(_BUILT_IN)}, not {name!r}")
    _added[name] = family


def find(name: str) -> Any:
    """A name only ever picks from this table: nothing that a file names is imported."""
    if name in _BUILT_IN:
        return importlib.import_module(_BUILT_IN[name]).FAMILY
    if name not in _added:
        raise MlicError(
            f"model.transforms must be one of {', '.join(map(repr, [*_BUILT_IN, *_added]))}, not {name!r}. If these "
            "are someone's own, first import the module that calls register_transforms, or name it with --plugin"
        )
    return _added[name]
