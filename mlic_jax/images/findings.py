"""Gathers what is amiss with many files into one warning."""

import re


class Findings:
    def __init__(self) -> None:
        self._names: dict[str, tuple[str, list[str]]] = {}

    def __bool__(self) -> bool:
        return bool(self._names)

    def __contains__(self, cause: str) -> bool:
        return cause in self._names

    def add(self, name: object, *causes: str) -> None:
        """Causes that differ only in their numbers are counted together."""
        for cause in causes:
            self._names.setdefault(re.sub(r"\d+", "", cause), (cause, []))[1].append(str(name))

    def causes(self) -> str:
        return ", ".join(cause for cause, _ in self._names.values())

    def counts(self) -> str:
        """Each cause with its number of files and an example, the commonest first."""
        by_count = sorted(self._names.values(), key=lambda entry: -len(entry[1]))
        return "; ".join(
            f"{cause} in 1 file ({names[0]})" if len(names) == 1 else f"{cause} in {len(names):,} files ({names[0]}, …)"
            for cause, names in by_count
        )
