"""Gathers what is amiss with many files into one warning."""

import re

from mlic_jax.images.losses import Loss


class Findings:
    def __init__(self) -> None:
        self._found: dict[str, tuple[Loss | str, list[str]]] = {}  # each cause, and its files with the example first

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, name: object, *causes: Loss | str) -> None:
        """Causes that differ only in their numbers or details are counted together."""
        for cause in causes:
            key = re.sub(r"\d+", "", _parts(cause)[0])
            example, names = self._found.setdefault(key, (cause, []))
            if isinstance(cause, Loss) and isinstance(example, Loss) and cause.weight > example.weight:
                self._found[key] = cause, [str(name), *names]
            else:
                names.append(str(name))

    def causes(self) -> str:
        return ", ".join(str(cause) for cause, _ in self._found.values())

    def remedies(self) -> list[str]:
        losses = (cause for cause, _ in self._found.values() if isinstance(cause, Loss))
        return list(dict.fromkeys(loss.remedy for loss in losses if loss.remedy))

    def counts(self) -> str:
        """Returns each cause with its number of files and an example, the commonest first."""
        return "; ".join(_count(*entry) for entry in sorted(self._found.values(), key=lambda entry: -len(entry[1])))


def _parts(cause: Loss | str) -> tuple[str, str]:
    return (cause.what, cause.detail) if isinstance(cause, Loss) else (cause, "")


def _count(cause: Loss | str, names: list[str]) -> str:
    what, detail = _parts(cause)
    example = f"{names[0]}: {detail}" if detail else names[0]
    return f"{what} in 1 file ({example})" if len(names) == 1 else f"{what} in {len(names):,} files ({example}, …)"
