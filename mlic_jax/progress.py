"""How far long work has come. Its bars are off unless the command line turns them on for a terminal."""

import contextlib
import contextvars
import sys
from collections.abc import Iterable, Iterator, Sized
from typing import Any, TypeVar

T = TypeVar("T")
_SHOWN = contextvars.ContextVar("progress", default=False)
_LOST: contextvars.ContextVar[dict[str, OSError] | None] = contextvars.ContextVar("lost", default=None)


@contextlib.contextmanager
def _showing(shown: bool) -> Iterator[None]:
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def on_terminal() -> contextlib.AbstractContextManager[None]:
    return _showing(sys.stderr.isatty())


def hidden() -> contextlib.AbstractContextManager[None]:
    """Hides the bars within work that runs side by side, where they would overwrite each other."""
    return _showing(False)


@contextlib.contextmanager
def work_first() -> Iterator[None]:
    """A line that `say` cannot print, to a full log or a closed pipe, stops no work. Its error is raised at the end."""
    lost: dict[str, OSError] = {}
    token = _LOST.set(lost)
    try:
        yield
    finally:
        _LOST.reset(token)
    if lost:
        raise next(iter(lost.values()))


def track(items: Iterable[T], label: str, unit: str = "piece", total: int | None = None) -> Iterator[T]:
    total = len(items) if isinstance(items, Sized) else total
    if _SHOWN.get() and (total or 0) > 1:
        from tqdm import tqdm

        items = tqdm(items, label, total, unit=unit, leave=False)
    yield from items


@contextlib.contextmanager
def saying(words: str) -> Iterator[None]:
    """Shows a line for as long as the block runs."""
    if not _SHOWN.get():
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=words, bar_format="{desc}", leave=False):
        yield


def one_line(text: str) -> str:
    """Shows control characters, and the bytes of a file's name that is not UTF-8, as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(line: str, *, error: bool = False, stream: Any = None) -> None:
    """Prints a line clear of any bars. Control characters, as in a file's name, are shown as escapes."""
    stream = stream or (sys.stderr if error else sys.stdout)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    line = one_line(line).encode(encoding, "backslashreplace").decode(encoding)
    try:
        if _SHOWN.get():
            from tqdm import tqdm

            tqdm.write(line, stream)
        else:
            print(line, file=stream, flush=True)
    except OSError as failure:
        failure.filename = "standard error" if error else "standard output"
        if (lost := _LOST.get()) is None:
            raise
        lost.setdefault(failure.filename, failure)
