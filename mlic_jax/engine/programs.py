"""Compiled functions that are kept on disk.

JAX's own persistent cache still traces and lowers a function to find its key, which takes longer than
coding a picture. These are found by name and argument shapes, and leave JAX's global settings alone.
"""

import contextlib
import contextvars
import ctypes
import functools
import hashlib
import os
import pickle
import platform
import threading
import time
import zlib
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import flax
import jax
import jax.experimental
import jaxlib
from jax.experimental import serialize_executable

from mlic_jax import progress
from mlic_jax.engine import choice, threads, workload
from mlic_jax.storage.files import cache_folder, write_atomically

T = TypeVar("T")
CACHE_BYTES = 512 << 20
# Older releases cannot take the option below, and with 0.5.3 a reloaded range decoder gives wrong symbols.
_RECENT_JAX = jax.__version_info__ >= (0, 10)
# Splitting each reduction in two makes a third more kernels to compile, and no sum here is long enough to need it.
CPU_OPTIONS: Any = {"xla_disable_hlo_passes": "tree_reduction_rewriter"} if _RECENT_JAX else {}
_PREPARATION = contextvars.ContextVar("preparation", default=0.0)
DEVICE: contextvars.ContextVar[Any] = contextvars.ContextVar("device", default=None)  # for this thread's programs
_LOADING = 0.04  # the time to load a stored program, as a share of the time to compile it
_UNSTORED_VARIANTS = 16
_ENABLE_X64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def preparation_seconds() -> float:
    """How long this thread has spent compiling or loading programs."""
    return _PREPARATION.get()


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """JAX's defaults in this thread, so that no setting of the user's changes a result or a stored program."""
    choice.check_not_forked()
    with (
        _ENABLE_X64(False),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


def device() -> Any:
    """Work that is spread takes the local devices in turn, if everything is compiled, as it is on an accelerator."""
    devices = jax.local_devices() if choice.mode() == "always" else jax.local_devices()[:1]
    return DEVICE.get() or devices[workload.TURN.get() % len(devices)]


def per_device(make: Callable[[], T]) -> Callable[[], T]:
    """`make()`, computed once for each device that it is wanted on."""
    made = threads.cached(lambda _: make())
    return lambda: made(device())


def put(tree: Any, target: Any = None) -> Any:
    """On the device that programs run on."""
    with usual_settings():
        return jax.device_put(tree, target or device())


def host() -> Any:
    """The CPU, unless JAX was told to use an accelerator alone."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@functools.cache
def _environment() -> str:
    """Everything but the function and the device that machine code depends on."""
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if path.parent.name in ("ops", "arithmetic", "model", "embedded", "runtime", "bitstream", "coding"):
            sources.update(path.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, jaxlib.__version__, flax.__version__, platform.python_version()
    return repr((sources.hexdigest(), processor, threads.cores(), versions, os.environ.get("XLA_FLAGS")))


def _shapes(*arguments: Any) -> Hashable:
    return tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))


class Program:
    """`jax.jit(function)` at full float32 precision.

    `name` must tell apart all that `function` closes over, and `variant_of(*arguments)` all shapes of its arguments.
    Without a name it is not stored, as befits a user's own code, which may change at any time.
    """

    def __init__(
        self,
        name: str | None,
        function: Callable[..., Any],
        variant_of: Callable[..., Hashable] = _shapes,
        on_host: bool = False,
    ) -> None:
        self.name, self.function, self._variant_of, self._on_host = name, function, variant_of, on_host
        self._executables: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        threads.check_wanted()
        variant = self._variant_of(*arguments)
        with usual_settings():
            if (executable := self._executables.get((variant, self._device))) is None:
                start = time.perf_counter()
                executable = self._prepare(variant, arguments)
                _PREPARATION.set(preparation_seconds() + time.perf_counter() - start)
            return executable(*arguments)

    def price(self, variant: Hashable, compiling: float) -> float:
        """The seconds until a variant could run, given those that it would take to compile."""
        return compiling * _LOADING if os.path.exists(self._path(variant)) else compiling

    def lower(self, device: Any, *arguments: Any) -> Any:
        sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "one"), jax.sharding.PartitionSpec())
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
        with jax.default_matmul_precision("highest"):
            return jax.jit(self.function, out_shardings=sharding).lower(*shapes)

    @property
    def _device(self) -> Any:
        return host() if self._on_host else device()

    def _path(self, variant: Hashable) -> Path:
        device = self._device
        key = _environment(), self.name, variant, device.id, device.device_kind, device.client.platform_version
        return cache_folder() / "programs" / hashlib.sha256(repr(key).encode()).hexdigest()[:32]

    def _prepare(self, variant: Hashable, arguments: tuple[Any, ...]) -> Any:
        choice.check_wanted()
        key = variant, self._device
        with self._lock:
            if self.name and key not in self._executables:
                with contextlib.suppress(Exception):  # a missing or damaged cache costs time and nothing else
                    self._executables[key] = _load(self._path(variant), self._device)
            if key not in self._executables:
                self._executables[key] = self._compile(arguments, self._path(variant))
            if not self.name and len(self._executables) > _UNSTORED_VARIANTS:
                del self._executables[next(iter(self._executables))]
            return self._executables[key]

    def _compile(self, arguments: tuple[Any, ...], path: Path) -> Any:
        with progress.saying("compiling"):
            options = CPU_OPTIONS if self._device.platform == "cpu" else None
            executable = self.lower(self._device, *arguments).compile(options)
        if self.name and _RECENT_JAX:
            with contextlib.suppress(Exception):
                _store(path, executable)
        with contextlib.suppress(Exception):  # glibc would keep what the compiler has freed, up to a gigabyte
            ctypes.CDLL(None).malloc_trim(0)
        return executable


def _store(path: Path, executable: Any) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    write_atomically(path, zlib.compress(pickle.dumps(serialize_executable.serialize(executable)), 1))
    _trim(path.parent)


def _load(path: Path, device: Any) -> Any:
    if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
        raise PermissionError("this is machine code, so only the user's own is run")
    code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
    executable = serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    with contextlib.suppress(OSError):
        path.touch()
    return executable


def _trim(folder: Path) -> None:
    """Removes the least recently used programs beyond CACHE_BYTES."""
    total = 0
    for status, path in sorted(((path.stat(), path) for path in folder.iterdir()), key=lambda e: -e[0].st_mtime):
        total += status.st_size
        if total > CACHE_BYTES:
            path.unlink()
