"""The switch for JAX's cache of compiled programs on disk."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from mlic_jax.runtime import backend
from mlic_jax.storage.files import cache_folder, is_remote

_FOLDER = "jax_compilation_cache_dir"


def current_folder() -> str | None:
    return jax.config.values[_FOLDER]


@contextlib.contextmanager
def kept_in(folder: str | None) -> Iterator[None]:
    """Keeps compiled programs in a folder or a bucket while the block runs, or with None keeps none."""
    settings = {_FOLDER: folder}
    if is_remote(folder):  # XLA would keep a GPU's autotuning there too, and it opens only local paths
        settings["jax_persistent_cache_enable_xla_caches"] = "none"
    before = {name: jax.config.values[name] for name in settings}
    _change(settings)
    try:
        yield
    finally:
        _change(before)


@functools.cache
def turn_on_for_commands() -> None:
    """Keeps a codec's programs in the user's cache, if this process is the `mlic` command and has no cache yet."""
    # With JAX 0.5.3, a program that was loaded from disk can compute wrongly.
    if not backend.owns_process or current_folder() or jax.__version_info__ < (0, 10):
        return
    with contextlib.suppress(OSError):
        folder = cache_folder() / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            limits = {"jax_compilation_cache_max_size": 512 << 20, "jax_persistent_cache_min_compile_time_secs": 0.1}
            _change({_FOLDER: str(folder), **limits})


def _change(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
