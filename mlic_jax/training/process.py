"""What a run changes in its process, and puts back: signal handlers, the compilation cache and the profiler."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from mlic_jax import progress
from mlic_jax.runtime import hosts
from mlic_jax.storage.files import as_path, cache_folder, is_remote
from mlic_jax.training.settings import TrainConfig


@contextlib.contextmanager
def stop_signal() -> Iterator[threading.Event]:
    """Set by SIGTERM, Ctrl-C or a hang-up. A second Ctrl-C does not wait for the checkpoint."""
    stopping = threading.Event()

    def handle(number: int, _: Any) -> None:
        if stopping.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stopping.set()

    numbers = [signal.SIGTERM, signal.SIGINT]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as nohup leaves it
        numbers.append(signal.SIGHUP)
    may_handle = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in numbers if may_handle}
    try:
        yield stopping
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def cache_place(config: TrainConfig) -> str | None:
    """Where compiled steps are kept, if anywhere. They are machine code, so a run reads none from its folder."""
    if config.compile_cache == "none":
        return None
    if jax.default_backend() == "cpu" and jax.device_count() > 1:
        return None  # in JAX 0.12, CPU collectives deadlock in a program that was loaded from the cache
    place = as_path(
        config.compile_cache or jax.config.values["jax_compilation_cache_dir"] or cache_folder() / "training"
    )
    # GPU hosts each autotune a share of a program, and wait a day for the others' shares. One that finds the program
    # in its cache sends none, and only the first host writes. So all must use one cache, or none may.
    if jax.default_backend() == "gpu" and hosts.first_without(place) is not None:
        if jax.process_index() == 0:
            progress.say(f"the hosts do not share {place}, so no compiled step is kept; give them a compile_cache")
        return None
    return str(place)


@contextlib.contextmanager
def caching_in(place: str | None) -> Iterator[None]:
    def change(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    settings = {"jax_compilation_cache_dir": place}
    if is_remote(place):  # XLA would keep a GPU's autotuning there too, and it opens only local paths
        settings["jax_persistent_cache_enable_xla_caches"] = "none"
    before = {name: jax.config.values[name] for name in settings}
    change(settings)
    try:
        yield
    finally:
        change(before)


class Profiler:
    """Traces the steps from `span[0]` to `span[1]`, into a folder that TensorBoard reads."""

    def __init__(self, span: tuple[int, ...], folder: str) -> None:
        self._span, self._folder, self._running = span, folder, False

    def before(self, step: int, state: Any) -> None:
        wanted = bool(self._span) and self._span[0] <= step <= self._span[1]
        if wanted != self._running:
            jax.block_until_ready(state)
            self.close()
            if wanted:
                jax.profiler.start_trace(self._folder)
                self._running = True

    def close(self) -> None:
        if self._running:
            self._running = False
            jax.profiler.stop_trace()
