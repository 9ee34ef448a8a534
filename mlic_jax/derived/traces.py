"""A forward pass and its weights, traced for each shape that is asked for, and again whenever a trace is stale."""

import contextlib
import itertools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlic_jax.bitstream.coders import range_coder
from mlic_jax.derived import binarization, closure, tails
from mlic_jax.derived.executor import DeviceCopies, Executor
from mlic_jax.derived.plan import Plan
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls
from mlic_jax.runtime import float_mode, forks, jaxprs
from mlic_jax.weights.dtypes import is_immutable

_KEPT = 8  # traces
# JAX keeps traces too, of `jit` and of the bodies of loops. Under a new value of this it uses none of them.
_GENERATION = jax.make_user_context(0) if hasattr(jax, "make_user_context") else None
_generations = itertools.count(1)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)


def is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.extended)


def _on_host(leaf: Any) -> Any:
    """Returns a NumPy array of at most 32 bits, whatever jax_enable_x64 says, that its owner cannot change."""
    if not is_array(leaf) or is_key(leaf):
        return leaf
    wide = leaf.dtype.kind in "fiu" and leaf.dtype.itemsize == 8
    dtype = f"{leaf.dtype.kind}4" if wide else leaf.dtype
    return np.asarray(leaf, dtype) if is_immutable(leaf) else np.array(leaf, dtype)


def _arrays_of(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Returns the shapes of a tree's arrays, and a function that rebuilds the tree with others in their places."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return jax.tree.unflatten(structure, [next(rest) if is_array(leaf) else leaf for leaf in leaves])

    return [jaxprs.shape_of(leaf) for leaf in leaves if is_array(leaf)], rebuild


def trace(
    forward: calls.Forward, params: Any, shape: tuple[int, ...], given: Any = calls.NOTHING, exact_output: bool = False
) -> Plan:
    """Traces a pass on a batch x of that shape. Leaves that are not arrays, such as Equinox's functions, are kept."""
    weights, params_with = _arrays_of(params)
    known, given_with = _arrays_of(given)

    def of_arrays(weights: Sequence[Any], x: jax.Array, known: Sequence[Any]) -> Any:
        return calls.run(forward, params_with(weights), x, tails.marking, given_with(known))

    return Plan(of_arrays, weights, jax.ShapeDtypeStruct(shape, np.float32), known, exact_output)


class Given:
    """What both sides know. Arrays and floats are inputs of a trace; whole numbers, truth values and text shape it."""

    def __init__(self, tree: Any = calls.NOTHING) -> None:
        with float_mode.standard(), np.errstate(over="ignore"):
            self.tree = jax.tree.map(lambda x: _on_host(np.float32(x) if isinstance(x, float) else x), tree)
        self._leaves, structure = jax.tree.flatten(self.tree)
        for leaf in self._leaves:
            plain = is_key(leaf) or leaf.dtype.kind not in "OSU" if is_array(leaf) else isinstance(leaf, int | str)
            if not plain and leaf is not calls.NOTHING:
                raise MlicError(
                    f"`given` must be a pytree of arrays, numbers and text, and holds a {type(leaf).__name__}"
                )
        self.arrays = list(filter(is_array, self._leaves))
        self.form = structure, *((x.shape, x.dtype) if is_array(x) else (type(x), x) for x in self._leaves)

    def types(self) -> str:
        """Returns the types of the first few leaves, for a message."""
        leaves = [leaf for leaf in self._leaves if leaf is not calls.NOTHING]
        names = [f"{x.dtype}{list(x.shape)}" if is_array(x) else type(x).__name__ for x in leaves[:8]]
        return ", ".join(names) + (" and more" if leaves[8:] else "") or "none"

    def checksum(self) -> bytes:
        """Returns four bytes, or none if nothing is given."""
        if self.tree is calls.NOTHING or not self._leaves:
            return b""
        check = 0
        for leaf in self._leaves:
            if is_array(leaf):
                x = np.asarray(jax.random.key_data(leaf)) if is_key(leaf) else leaf
                check = zlib.crc32(f"{x.dtype.name}{x.shape}".encode(), check)
                with float_mode.standard():
                    check = zlib.crc32(np.asarray(x + x.dtype.type(0), x.dtype).tobytes(), check)  # zero has no sign
            else:
                check = zlib.crc32(repr(leaf).encode(), check)
        return check.to_bytes(4)


class TraceCache:
    """A forward pass with its weights, and an executor for each of the last few shapes.

    `owner` is whatever holds the pass's code, if `forward` does not lead there.
    """

    def __init__(
        self, forward: calls.Forward, params: Any, coder: str, exact_output: bool = False, owner: Any = None
    ) -> None:
        with float_mode.standard():
            self.params = jax.tree.map(_on_host, params)
        leaves = jax.tree.leaves(self.params)
        self.forward = forward
        self._exact_output = exact_output
        self._weights = DeviceCopies(list(filter(is_array, leaves)))
        self._coder = range_coder(coder, binarization.tables())
        self._roots = [forward, owner, *(leaf for leaf in leaves if not is_array(leaf))]
        self._snapshot = closure.Snapshot()
        self._generation = 0
        self._executors: dict[Any, Executor] = {}  # the last one used comes last
        self._lock = forks.Lock()

    def executor(self, shape: tuple[int, ...], given: Given, portable: bool = True) -> Executor:
        """Returns the executor for one example of that shape, or refuses a pass that cannot be decoded."""
        key = shape, given.form, portable
        with self._lock.held():
            if self._snapshot.is_stale():
                self._executors.clear()
                self._snapshot = closure.Snapshot()
                self._generation = next(_generations)
                if _GENERATION is None:
                    jax.clear_caches()
            executor = self._executors.pop(key) if key in self._executors else self._make(shape, given, portable)
            self._executors[key] = executor  # as the newest
            if len(self._executors) > _KEPT:
                del self._executors[next(iter(self._executors))]
            return executor

    def _make(self, shape: tuple[int, ...], given: Given, portable: bool) -> Executor:
        before = closure.Snapshot(self._roots)
        try:
            with float_mode.standard(), _GENERATION(self._generation) if _GENERATION else contextlib.nullcontext():
                plan = trace(self.forward, self.params, (1, *shape), given.tree, self._exact_output)
        finally:
            self._snapshot = closure.Snapshot(self._roots, before)
        plan.refuse_leaks()
        if portable:
            plan.refuse_unsupported()
        return Executor(plan, self._weights, self._coder, portable)
