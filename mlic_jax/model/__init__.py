"""MLIC++ in Flax Linen. With `ops/` and `errors.py` beside it, this folder works in any package."""

import importlib
from typing import Any

from .config import ModelConfig

__all__ = ["MEM", "MLIC", "EntropyModel", "ModelConfig"]


def __getattr__(name: str) -> Any:
    """The modules are imported on first use, so that a config can be read without waiting for JAX."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(".mlic", __name__), name)
