"""Notices when something that a function closes over has changed, so that its trace is stale.

Tracing again would be the plain way to find out, but it takes as long as coding. So this remembers every object
that the function can reach, through its cells, the globals that it names, containers and attributes.
"""

import argparse
import collections
import dataclasses
import functools
import gc
import sys
import types
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlic_jax.weights.dtypes import is_immutable

_LIBRARIES = {*sys.stdlib_module_names, "jax", "jaxlib", "numpy", "scipy", "ml_dtypes", "torch", "mlic_jax"}
_FRAMEWORKS = {"flax", "equinox"}  # their objects hold a user's, and their code does not change
_CONTAINERS = (
    dict, list, tuple, set, collections.deque, functools.partial, property, staticmethod, classmethod,
    types.CellType, types.MethodType, types.MappingProxyType, types.SimpleNamespace, argparse.Namespace,
)  # fmt: skip
_ANYTHING = object()


class Snapshot:
    """All that some roots refer to, at one moment.

    What has changed since `before` is the pass's own doing, as a log or a counter of traces is, and is left out.
    """

    def __init__(self, roots: Sequence[Any] = (), before: "Snapshot | None" = None) -> None:
        self._holders: dict[int, tuple[Any, list[Any]]] = {}
        self._arrays: dict[int, tuple[np.ndarray, int]] = {}
        waiting = list(roots)
        while waiting:
            each = waiting.pop()
            if id(each) in self._holders or id(each) in self._arrays:
                continue
            if isinstance(each, np.ndarray):
                if not is_immutable(each) and not each.dtype.hasobject:
                    self._arrays[id(each)] = each, _checksum(each)
            elif (held := _held(each)) is not None:
                earlier = before._holders.get(id(each), (each, held))[1] if before else held
                if len(earlier) == len(held):
                    held = [now if now is then else _ANYTHING for now, then in zip(held, earlier, strict=True)]
                elif isinstance(each, list):
                    continue
                self._holders[id(each)] = each, held
                waiting += held

    def is_stale(self) -> bool:
        for holder, held in self._holders.values():
            now = _held(holder) or []
            if len(now) != len(held) or any(a is not b and b is not _ANYTHING for a, b in zip(now, held, strict=True)):
                return True
        return any(_checksum(array) != checksum for array, checksum in self._arrays.values())


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _is_users(module: Any) -> bool:
    return _package(module) not in _LIBRARIES and _package(module) not in _FRAMEWORKS


def _held(holder: Any) -> list[Any] | None:
    """Returns what it refers to, or None if that is none of a forward pass's business."""
    kind = type(holder)
    if issubclass(kind, _CONTAINERS):
        return gc.get_referents(holder)
    if kind is types.FunctionType:
        return _held_by_function(holder)
    if issubclass(kind, type):
        return [*holder.__bases__, *vars(holder).values()] if _is_users(holder.__module__) else None
    if _package(kind.__module__) not in _LIBRARIES or (
        dataclasses.is_dataclass(kind) and kind.__module__ != "dataclasses"
    ):
        getattr(holder, "__dict__", None)  # Python makes it on first use, which would look like a change
        return gc.get_referents(holder)
    if callable(holder) and hasattr(holder, "__wrapped__"):  # as by `jit`
        return [holder.__wrapped__]
    return None


def _held_by_function(function: types.FunctionType) -> list[Any]:
    held = [*(function.__closure__ or ()), function.__code__]
    if _is_users(function.__globals__.get("__name__")):
        names = _names(function.__code__)
        held += function.__defaults__, function.__kwdefaults__, function.__dict__
        held += [function.__globals__[name] for name in names if name in function.__globals__]
        modules = []
        for each in held:  # which grows, so that a.b.c is followed
            if isinstance(each, types.ModuleType) and each not in modules and _is_users(each.__name__):
                modules.append(each)
                held += [vars(each)[name] for name in names if name in vars(each)]
    return held


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """Returns the names of the globals and attributes that the code reads."""
    inner = (name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names(each))
    return tuple(dict.fromkeys([*code.co_names, *inner]))
