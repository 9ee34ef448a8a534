"""Keeps validation and test pictures out of training, whether a subfolder, a link or a copy leads to them."""

import contextlib
import hashlib
from collections.abc import Iterable, Sequence

from mlic_jax.data.sources import Folder, Source, Subset
from mlic_jax.errors import MlicError
from mlic_jax.runtime import threads

_COMPARED = 2048  # the most files that are read before the start. Any others are compared when they are drawn
_READERS = 16  # threads, which mostly wait for the disk or the bucket


class Without(Subset):
    """`source` less the files that are in `held`, or have the bytes of one that is.

    Only a folder says what its files are without reading them all. So a held-out picture may remain among the indexes,
    and then reads as a bad file, which training replaces by another.
    """

    def __init__(self, source: Source, held: Sequence[Source]) -> None:
        self._marks = {mark for each in held for mark in _marks(each, range(len(each))) if mark}
        self.left_out = self._find(source, held) if held and isinstance(source, Folder) else set()
        super().__init__(source, [index for index in range(len(source)) if index not in self.left_out])

    def _find(self, source: Folder, held: Sequence[Source]) -> set[int]:
        files = source.files()
        taken = {file.place for each in map(_whole, held) if isinstance(each, Folder) for file in each.files()}
        found = {index for index, file in enumerate(files) if file.place in taken}
        sizes = {size for size, _ in self._marks}
        alike = [index for index, file in enumerate(files) if file.size in sizes and index not in found][:_COMPARED]
        return found | {index for index, mark in zip(alike, _marks(source, alike), strict=True) if mark in self._marks}

    def __getitem__(self, index: int) -> bytes:
        data = super().__getitem__(index)
        if self._marks and _mark(data) in self._marks:
            raise MlicError("it is a validation or test picture")
        return data


def _whole(source: Source) -> Source:
    """Returns the whole set that a sample was taken from, since a sample of a folder holds out all of it."""
    return _whole(source.source) if isinstance(source, Subset) else source


def _mark(data: bytes) -> tuple[int, bytes]:
    return len(data), hashlib.sha256(data).digest()


def _marks(source: Source, indexes: Iterable[int]) -> list[tuple[int, bytes] | None]:
    def mark(index: int) -> tuple[int, bytes] | None:
        with contextlib.suppress(OSError):  # what cannot be read is neither scored nor trained on
            return _mark(source[index])
        return None

    return list(threads.in_order(mark, indexes, _READERS))
