"""Things that a config or a command picks by name: transforms, models, losses and metrics."""

import importlib
from collections.abc import Collection, Iterator, Mapping
from typing import Generic, TypeVar

from ..errors import MlicError

T = TypeVar("T")


class Registry(Generic[T]):
    """A name only ever picks from this table: nothing that a file names is imported.

    Args:
        kind: what an entry is called in messages.
        function: what a user calls to add one.
        built_in: for each of our own names, the module that adds it. That is imported on first use.
        reserved: names that are known, and that their user does not look up here.
    """

    def __init__(
        self, kind: str, function: str, built_in: Mapping[str, str] | None = None, reserved: Collection[str] = ()
    ) -> None:
        self.reserved = reserved
        self.kind = kind
        self.function = function
        self.built_in = dict(built_in or {})
        self.entries: dict[str, T] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(sorted({*self.reserved, *self.built_in, *self.entries}))

    def add(self, name: str, entry: T, home: str = "") -> None:
        """Adds an entry. `home` is the module that the entry comes from. Only its own may add a built-in name."""
        if not (isinstance(name, str) and name.strip()):
            raise MlicError(f"{self.function} takes a name as text, not {name!r}")
        if name in self.reserved or self.built_in.get(name, home) != home:
            raise MlicError(f"{name!r} is the name of a built-in {self.kind}; choose another")
        self.entries[name] = entry

    def check(self, name: str) -> None:
        """Refuses an unknown name, and imports nothing."""
        if name not in list(self):
            known = f" (these are: {', '.join(names)})" if (names := list(self)) else ""
            raise MlicError(
                f"the {self.kind} {name!r} is not registered{known}. "
                f"First import the module that calls {self.function}, or name it with --plugin"
            )

    def __getitem__(self, name: str) -> T:
        self.check(name)
        if name in self.built_in:
            importlib.import_module(self.built_in[name])
        return self.entries[name]
