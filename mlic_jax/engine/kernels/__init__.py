"""The C kernels: finding or building their library, and calling them.

    kernels.call("series_single", which, x, out)

An argument is a whole number, a contiguous array or a `View`. Each kernel declares its own, as call.h explains, and a
call is checked against that before it runs. ctypes releases the GIL, so Python's threads can share a call's items.
"""

import ctypes
import functools
import math
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.engine import fixed_point
from mlic_jax.engine.kernels import build
from mlic_jax.engine.kernels.views import Buffer, View
from mlic_jax.errors import MlicError, first_line
from mlic_jax.runtime import forks, threads
from mlic_jax.storage.files import cache_folder

_WORTH_SHARING = 150_000  # nanoseconds of work, which is about what it takes to wake a thread and hear from it
_NO_SHAPE = (0,) * 15
_this_thread = threading.local()


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Returns an empty array that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(np.dtype(dtype).itemsize * math.prod(shape) + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


def _scratch(size: int) -> int:
    """Returns the address of this thread's own memory, of at least that size."""
    if getattr(_this_thread, "size", -1) < size:
        memory = empty((size + 1,), np.uint8)
        vars(_this_thread).update(memory=memory, address=memory.ctypes.data, size=size)
    return _this_thread.address


class Library:
    """One instruction set's build."""

    def __init__(self, path: Path) -> None:
        self.name = path.name.split("-")[2]
        self.loaded = loaded = ctypes.CDLL(str(path))
        self.lanes = loaded.lanes()
        address, size = ctypes.c_void_p, ctypes.c_int64
        loaded.check.argtypes = address, address, size, address
        loaded.run.argtypes = address, address, size, address, size, size
        loaded.run.restype = size
        loaded.operations.restype = ctypes.c_char_p
        self.operations = {name: number for number, name in enumerate(loaded.operations().decode().split())}
        tables = np.asarray((ctypes.c_int32 * 1025 * 4).in_dll(loaded, "tables"))
        for row, table in zip(tables, fixed_point.PACKED_TABLES.values(), strict=True):
            row[: len(table)] = table


def describe(arguments: Iterable[Any], operation: int = 0) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """Yields each argument's memory, and its `Tensor` of call.h. The address of a `Buffer` counts from its arena's."""
    for argument in arguments:
        view = View.dense(argument, 1, 1, argument.size) if isinstance(argument, np.ndarray) else argument
        if not isinstance(view, View):
            yield None, (0, 0, argument, operation, *_NO_SHAPE)
            continue
        memory, dtype = view.memory, view.memory.dtype
        if isinstance(memory, Buffer):
            is_writable, address = True, memory.offset
        elif memory.flags.c_contiguous and dtype.isnative:
            is_writable, address = memory.flags.writeable, memory.ctypes.data
        else:
            raise ValueError("an array for a kernel must be contiguous, and in this machine's byte order")
        kind = 16 * ord(dtype.kind) + dtype.itemsize
        yield memory, (kind, is_writable, address + view.offset * dtype.itemsize, operation, *view.fields())
        for name, operand in view.links:
            yield from describe([operand], library().operations[name])


class Call(NamedTuple):
    """A kernel that has accepted some arguments, and what it needs to run on them."""

    library: Library
    kernel: Any
    rows: int
    items: int
    nanoseconds: int
    scratch_bytes: int

    @classmethod
    def checked(cls, name: str, table: np.ndarray) -> "Call":
        """Has the kernel check its arguments. `table` has a row from `describe` for each argument."""
        loaded, needs = library().loaded, (ctypes.c_int64 * 4)()
        loaded.check(getattr(loaded, name), table.ctypes.data, len(table), needs)
        if needs[0]:
            raise ValueError(f"argument {needs[0]} of {name} must be of another type or size")
        return cls(library(), getattr(loaded, name), len(table), *needs[1:])

    def run(self, address: int, memory: object) -> int:
        """Runs on a table at that address, which is like the one that was checked.

        `memory` holds the table and all that it points to. Workers keep it alive, even if Ctrl-C takes the caller away.
        """

        def span(first: int, last: int, memory: object = memory) -> int:
            return self.library.loaded.run(self.kernel, address, self.rows, _scratch(self.scratch_bytes), first, last)

        if self.nanoseconds < _WORTH_SHARING:
            return span(0, self.items)
        threads.share(span, self.items)
        return 0


def _folder() -> Path:
    """Returns the folder of this source's libraries: here, in an installed copy of the package, or else built now."""
    target = build.this_machine()
    name = build.file_name(target, list(build.sets_of(target))[-1])
    installed = (Path(place, "mlic_jax/engine/kernels/built") for place in sys.path)
    for folder in (build.SOURCES / "built", *installed):
        if (folder / name).exists():
            return folder
    try:
        folder = build.SOURCES / "built" if os.access(build.SOURCES, os.W_OK) else cache_folder() / "kernels"
        return build.build(folder, target)[0].parent
    except (OSError, subprocess.CalledProcessError) as error:
        raise MlicError(f"the kernels are not built ({first_line(error)}); run `pip install .` in mlic-jax") from error


@functools.cache
def paths() -> list[Path]:
    """Returns the libraries that this machine can run, from the plainest to the fastest."""
    folder, target = _folder(), build.this_machine()
    every = [folder / build.file_name(target, name) for name in build.sets_of(target)]
    return every[: ctypes.CDLL(str(every[0])).runnable()]


@forks.cached
def library() -> Library:
    return Library(paths()[-1])


def call(name: str, *arguments: Any) -> int:
    """Checks and runs one call, on arrays or views of arrays, and returns its result."""
    table = np.array([row for _, row in describe(arguments)], np.int64)
    return Call.checked(name, table).run(table.ctypes.data, (table, arguments))
