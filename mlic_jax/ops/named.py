"""`@op`: `jax.jit`, under a name that shows the function's static arguments.

In a jaxpr, an op is one equation called, say, `op:conv:stride=2`. So a codec can read a traced model layer by layer.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

Function = Callable[..., Array]
OPS: dict[str, Function] = {}  # each takes its arrays in order, and its static arguments by name


def op(*static: str) -> Callable[[Function], Function]:
    """Marks a function as an op. The arguments named in `static` are numbers, and all others are arrays."""

    def mark(function: Function) -> Function:
        signature = inspect.signature(function)
        array_names = [name for name in signature.parameters if name not in static]

        def on_arrays(*arrays: Array, **options: Any) -> Array:
            return function(**dict(zip(array_names, arrays, strict=True)), **options)

        @functools.cache
        def jitted(**options: Any) -> Function:
            def named(*arrays: Array) -> Array:
                return on_arrays(*arrays, **options)

            named.__name__ = ":".join(["op", function.__name__, *(f"{key}={value}" for key, value in options.items())])
            return jax.jit(named)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Array:
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            options = {name: bound.arguments[name] for name in sorted(static)}
            return jitted(**options)(*(bound.arguments[name] for name in array_names))

        OPS[function.__name__] = on_arrays
        return call

    return mark
