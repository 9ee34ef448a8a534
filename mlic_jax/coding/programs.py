"""Compiled functions that are kept on disk.

JAX's own persistent cache still traces and lowers a function to find its key, which takes longer than
coding a picture. These are found by name and argument shapes, and leave JAX's global settings alone.
"""

import contextlib
import contextvars
import functools
import hashlib
import inspect
import os
import pickle
import platform
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import flax
import jax
import jaxlib
from jax.experimental import serialize_executable

from mlic_jax import progress
from mlic_jax.files import cache_folder, write_atomically

CACHE_BYTES = 512 << 20
# Splitting each reduction in two makes a third more kernels to compile, and no sum here is long enough to need it.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_PREPARING = threading.Lock()  # so that threads do not compile the same program twice
_PREPARATION = contextvars.ContextVar("preparation", default=0.0)


def preparation_seconds() -> float:
    """How long this thread has spent compiling or loading programs."""
    return _PREPARATION.get()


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
        if path.parent.name in ("ops", "model", "coding"):
            sources.update(path.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = jax.__version__, jaxlib.__version__, flax.__version__, platform.python_version()
    return repr((sources.hexdigest(), processor, cores, versions, os.environ.get("XLA_FLAGS")))


class Program:
    """`jax.jit(function)` at full float32 precision. `name` must tell apart all that `function` closes over."""

    def __init__(self, name: str, function: Callable[..., Any], on_host: bool = False) -> None:
        self.name, self.function, self._on_host = name, function, on_host
        self._executables: dict[Any, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        if (shapes := _shapes(arguments)) not in self._executables:
            with preparing() as prepare:
                prepare(self, *arguments)
        return self._executables[shapes][0](*arguments)

    def lower(self, device: Any, *arguments: Any) -> Any:
        sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "one"), jax.sharding.PartitionSpec())
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
        with jax.default_matmul_precision("highest"):
            return jax.jit(self.function, out_shardings=sharding).lower(*shapes)

    def prepare(self, submit: Callable[[Callable[[], None]], None], *arguments: Any) -> Any:
        """Loads the program, or submits its compilation. Returns the shapes of its results."""
        if (shapes := _shapes(arguments)) in self._executables:
            return self._executables[shapes][1]
        device = host() if self._on_host else jax.local_devices()[0]
        key = _environment(), self.name, shapes, device.id, device.device_kind, device.client.platform_version
        path = cache_folder() / "programs" / hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        with contextlib.suppress(Exception):  # a missing, damaged or unwritable cache costs time and nothing else
            self._executables[shapes] = _load(path, device)
            return self._executables[shapes][1]
        lowered = self.lower(device, *arguments)
        results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info)

        def compile_and_keep() -> None:
            executable = lowered.compile(_CPU_OPTIONS if device.platform == "cpu" else None)
            self._executables[shapes] = executable, results
            with contextlib.suppress(Exception):
                path.parent.mkdir(0o700, parents=True, exist_ok=True)
                write_atomically(path, zlib.compress(pickle.dumps((serialize_executable.serialize(executable), results)), 1))
                _trim(path.parent)

        submit(compile_and_keep)
        return results


@contextlib.contextmanager
def preparing() -> Iterator[Callable[..., Any]]:
    """Gives `prepare(program, *arguments)`, which works on shapes. Programs compile side by side until the block ends."""
    start, pool, jobs = time.perf_counter(), ThreadPoolExecutor(min(os.cpu_count() or 1, 6)), []
    with _PREPARING, contextlib.ExitStack() as stack:
        stack.callback(pool.shutdown, cancel_futures=True)

        def submit(job: Callable[[], None]) -> None:
            if not jobs:
                stack.enter_context(progress.saying("compiling (once for each class of image size)"))
            jobs.append(pool.submit(job))

        yield lambda program, *arguments: program.prepare(submit, *arguments)
        for job in jobs:
            job.result()
    _PREPARATION.set(preparation_seconds() + time.perf_counter() - start)


def _shapes(arguments: Any) -> tuple[Any, ...]:
    return tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))


def _load(path: Path, device: Any) -> tuple[Any, Any]:
    if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
        raise PermissionError("this is machine code, so only the user's own is run")
    load = serialize_executable.deserialize_and_load
    where = {"execution_devices": [device]} if "execution_devices" in inspect.signature(load).parameters else {}
    stored, results = pickle.loads(zlib.decompress(path.read_bytes()))
    with contextlib.suppress(OSError):
        path.touch()
    return load(*stored, backend=device.client, **where), results


def _trim(folder: Path) -> None:
    """Removes the least recently used programs beyond CACHE_BYTES."""
    total = 0
    for status, path in sorted(((path.stat(), path) for path in folder.iterdir()), key=lambda e: -e[0].st_mtime):
        total += status.st_size
        if total > CACHE_BYTES:
            path.unlink()
