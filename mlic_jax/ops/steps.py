"""`@step`: `jax.jit`, with static keyword arguments that show in the function's name.

In a jaxpr, a step is one equation called, say, `step:conv:stride=2`. A codec can so read a traced model layer by layer.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

STEPS: dict[str, Callable[..., Array]] = {}


def step(function: Callable[..., Array]) -> Callable[..., Array]:
    """Its positional arguments are arrays, and its keyword arguments are numbers."""

    @functools.cache
    def jitted(**options: Any) -> Callable[..., Array]:
        def named(*arrays: Array) -> Array:
            return function(*arrays, **options)

        settings = (f"{key}={value}" for key, value in sorted(options.items()))
        named.__name__ = ":".join(["step", function.__name__, *settings])
        return jax.jit(named)

    @functools.wraps(function)
    def call(*arrays: Any, **options: Any) -> Array:
        return jitted(**options)(*arrays)

    STEPS[function.__name__] = function
    return call
