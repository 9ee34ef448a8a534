"""Compiled functions, the devices that they run on, and the settings that they run under."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.experimental

from mlic_jax import progress
from mlic_jax.runtime import backend, compile_cache, forks, threads, workload

T = TypeVar("T")
# Splitting each reduction in two makes a third more kernels to compile, and no sum here is long enough to need it.
CPU_OPTIONS: Any = {"xla_disable_hlo_passes": "tree_reduction_rewriter"} if jax.__version_info__ >= (0, 10) else {}
# On a GPU: no sums by atomic additions, and no kernels chosen by timing them, which another process may time otherwise.
DETERMINISTIC: Any = {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_autotune_level": 0}
# For the exact arithmetic, whose bits depend on no choice of kernel. On an H200, the untuned kernels gave wrong ones.
AUTOTUNED: Any = {"xla_gpu_exclude_nondeterministic_ops": False, "xla_gpu_autotune_level": 4}
DEVICE: contextvars.ContextVar[Any] = contextvars.ContextVar("device", default=None)  # for this thread's programs
_VARIANTS = 32  # of one program, that are kept
_ENABLE_X64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


@contextlib.contextmanager
def usual_settings(*, only_tracing: bool = False) -> Iterator[None]:
    """Applies JAX's defaults in this thread, so that no setting of the user's changes a result.

    A forked process is refused, unless it will only trace, which needs none of XLA's threads.
    """
    if not only_tracing:
        backend.check_not_forked()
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
    """Returns this thread's device.

    If all is compiled, as on an accelerator, spread work takes the local ones in turn.
    """
    devices = jax.local_devices() if backend.mode() == "always" else jax.local_devices()[:1]
    return DEVICE.get() or devices[workload.TURN.get() % len(devices)]


def per_device(make: Callable[[], T]) -> Callable[[], T]:
    """Returns a function that gives `make()`, computed once for each device that it is wanted on."""
    made = forks.cached(lambda _: make())
    return lambda: made(device())


def put(tree: Any, target: Any = None) -> Any:
    """Copies a tree to the device that programs run on."""
    with usual_settings():
        return jax.device_put(tree, target or device())


def memory_of(compiled: Any) -> int:
    """Returns the bytes that a compiled function needs on each device, by its compiler's account."""
    sizes = compiled.memory_analysis()
    arrays = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return arrays + sizes.temp_size_in_bytes + sizes.generated_code_size_in_bytes


def host() -> Any:
    """Returns the CPU, unless JAX was told to use an accelerator alone."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def _shapes(*arguments: Any) -> Hashable:
    return tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))


class Program:
    """`jax.jit(function)` at full float32 precision, on `device()`.

    `variant_of(*arguments)` must tell apart all shapes of its arguments. JAX's compilation cache keeps it, if it is on.
    `options` are for the compiler, and override those in XLA_FLAGS.
    """

    def __init__(
        self, function: Callable[..., Any], variant_of: Callable[..., Hashable] = _shapes, options: Any = None
    ) -> None:
        self.function = function
        self._options = options or {}
        self._variant_of = variant_of
        self._executables: dict[Hashable, Any] = {}
        self._lock = forks.Lock()

    def __call__(self, *arguments: Any) -> Any:
        threads.raise_if_abandoned()
        with usual_settings():
            key = self._variant_of(*arguments), device()
            with self._lock.held():
                if key not in self._executables:
                    self._executables[key] = self._compile(arguments)
                executable = self._executables[key]
                if len(self._executables) > _VARIANTS:
                    del self._executables[next(iter(self._executables))]
            return executable(*arguments)

    def lower(self, device: Any, *arguments: Any) -> Any:
        sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "one"), jax.sharding.PartitionSpec())
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
        with jax.default_matmul_precision("highest"):
            return jax.jit(self.function, out_shardings=sharding).lower(*shapes)

    def options(self, platform: str) -> dict[str, Any]:
        """Returns what the compiler is told."""
        return (CPU_OPTIONS if platform == "cpu" else {}) | self._options

    def _compile(self, arguments: tuple[Any, ...]) -> Any:
        compile_cache.turn_on_for_commands()
        with progress.saying("compiling"):
            return self.lower(device(), *arguments).compile(self.options(device().platform))
