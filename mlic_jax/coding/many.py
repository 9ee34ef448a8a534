"""The iterator behind `compress_many` and `decompress_many`."""

import functools
import inspect
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from PIL import Image

from mlic_jax.errors import MlicError
from mlic_jax.runtime import workload


class Outcomes(Iterator[Any]):
    """Each item, read in the caller's thread and converted in any. Unlike a generator, it outlives an error."""

    def __init__(
        self, read: Callable[[Any], Any], convert: Callable[[Any], Any], items: Any, return_errors: bool
    ) -> None:
        one_picture = isinstance(items, Image.Image) or getattr(items, "shape", ())[2:] in ((3,), (4,))
        if one_picture or isinstance(items, str | bytes | bytearray) or not isinstance(items, Iterable):
            raise MlicError(f"expected a list or an iterator of several, not one {type(items).__name__}")
        inputs = (_attempt(read, item) for item in _items_or_errors(iter(items)))
        total = operator.length_hint(items)
        self._outcomes = workload.spread(functools.partial(_attempt, convert), inputs, "images", "image", total)
        self._return_errors = return_errors
        self._interrupted = False
        self._process: int | None = None  # whose threads hold the items that were read ahead

    def __next__(self) -> Any:
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            raise MlicError("this iterator was begun before a fork, and its threads are gone; make one in each process")
        if self._interrupted:  # or the rest would be skipped in silence
            self._interrupted = False
            raise MlicError("this iterator was interrupted, and has lost the items that were under way; make a new one")
        try:
            outcome = next(self._outcomes)
        except KeyboardInterrupt:
            self._interrupted = True
            raise
        if isinstance(outcome, Exception) and not self._return_errors:
            raise outcome
        return outcome


def _items_or_errors(items: Iterator[Any]) -> Iterator[Any]:
    """`map(Image.open, paths)` raises at a bad file, and can then go on."""
    while True:
        try:
            yield next(items)
        except StopIteration:
            return
        except Exception as error:
            if inspect.isgenerator(items):  # it is never returned, or the rest would be skipped in silence
                error.add_note("A generator ends with its first error. To go on past one, pass map(function, items).")
                raise
            yield error


def _attempt(function: Callable[[Any], Any], item: Any) -> Any:
    try:
        return item if isinstance(item, Exception) else function(item)
    except Exception as error:
        return error
