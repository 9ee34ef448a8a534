"""A run and its process: what it prints, its signal handlers, where it keeps compiled steps, and the profiler."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax

from mlic_jax import progress
from mlic_jax.runtime import compile_cache, hosts
from mlic_jax.storage.files import as_path, cache_folder
from mlic_jax.training.settings import TrainConfig


class _LossyStderr:
    """Standard error, except that losing it does not end the run."""

    def write(self, text: str) -> None:
        try:
            if sys.stderr is not None:
                sys.stderr.write(text)
                sys.stderr.flush()
        except (OSError, ValueError):
            with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), sys.stderr.fileno())

    def flush(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


STDERR = _LossyStderr()


def announce(line: str) -> None:
    """Prints a line on standard error, once for all hosts."""
    if jax.process_index() == 0:
        progress.say(line, stream=STDERR)


@contextlib.contextmanager
def stop_signal() -> Iterator[threading.Event]:
    """Yields an event that SIGTERM, Ctrl-C or a hang-up sets. A second Ctrl-C does not wait for the checkpoint."""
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
    """Returns where compiled steps are kept, if anywhere.

    They are machine code, so a run reads none from its folder.
    """
    if config.compile_cache == "none":
        return None
    if jax.default_backend() == "cpu" and jax.device_count() > 1:
        return None  # in JAX 0.12, CPU collectives deadlock in a program that was loaded from the cache
    place = as_path(config.compile_cache or compile_cache.current_folder() or cache_folder() / "training")
    # GPU hosts each autotune a share of a program, and wait a day for the others' shares. One that finds the program
    # in its cache sends none, and only the first host writes. So all must use one cache, or none may.
    if jax.default_backend() == "gpu" and hosts.first_without(place) is not None:
        announce(f"the hosts do not share {place}, so no compiled step is kept; give them a compile_cache")
        return None
    return str(place)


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
