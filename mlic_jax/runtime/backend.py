"""Which back end runs a model: the kernels, on the CPU's threads, or XLA, on any device."""

import importlib.util
import os
import sys

from mlic_jax.errors import MlicError
from mlic_jax.model.schema import require
from mlic_jax.runtime import forks

owns_process = False  # the command line sets it, which lets the codec turn on JAX's compilation cache
_forked_from_jax = False


def _jax_has_started() -> bool:
    """Returns whether XLA has its threads. JAX has no public way to ask."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(bridge) and getattr(bridge, "backends_are_initialized", lambda: True)()


def _after_fork() -> None:
    """XLA's threads are gone, so whatever waited for them would hang."""
    global _forked_from_jax
    _forked_from_jax = _jax_has_started()


forks.in_each_child(_after_fork)


def setting() -> str:
    """Returns the value of `MLIC_COMPILE`, or "never" in a forked process, which cannot compile."""
    chosen = os.environ.get("MLIC_COMPILE") or "auto"
    require(chosen in ("auto", "always", "never"), "MLIC_COMPILE", "auto, always or never", chosen)
    return "never" if _forked_from_jax else chosen


def mode() -> str:
    """Returns `setting()`, with "always" for "auto" on an accelerator. JAX is started only if it could have one."""
    if (chosen := setting()) != "auto":
        return chosen
    if not _jax_has_started() and not any(map(importlib.util.find_spec, ("jax_plugins", "libtpu"))):
        return chosen
    import jax

    return "auto" if jax.default_backend() == "cpu" else "always"


def check_not_forked() -> None:
    if _forked_from_jax:
        raise MlicError(f"this needs JAX, which does not survive a fork. {forks.USE_SPAWN}")
