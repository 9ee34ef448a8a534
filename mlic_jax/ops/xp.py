"""`jax.numpy`, except that NumPy arrays stay in NumPy. So the same layers run under `jit`, or with no compiler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_numpy(*values: Any) -> bool:
    """True unless one of them, or of a list among them, is a JAX array or is being traced."""
    return not any(
        isinstance(value, jax.Array) or (isinstance(value, list | tuple) and not is_numpy(*value)) for value in values
    )


def either(in_numpy: Callable[..., Any], in_jax: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: (in_numpy if is_numpy(*args) else in_jax)(*args, **options)


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_"):
        raise AttributeError(name)
    return globals().setdefault(name, either(getattr(np, name), getattr(jnp, name)))
