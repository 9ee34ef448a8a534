"""A hash of what a function computes. It is blind to names, to comments and to how the code is split into calls."""

import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlic_jax.runtime import jaxprs


def of(function: Callable[..., Any], *arguments: Any) -> str:
    """Traces `function` on the arguments' shapes. The hash covers its helpers, and the values that it closes over."""
    return _of_jaxpr(jax.make_jaxpr(function)(*arguments))


def _of_jaxpr(jaxpr: jaxprs.Jaxpr) -> str:
    inputs = [_digest(place, str(each.aval)) for place, each in enumerate(jaxprs.inputs(jaxpr))]
    return _digest(_results(jaxpr, inputs))


def _results(jaxpr: jaxprs.Jaxpr, inputs: Sequence[str]) -> list[str]:
    """Each value is replaced by a hash of the operation that made it, and of that operation's inputs."""

    def apply(equation: jaxprs.Equation, inputs: list[str]) -> list[str]:
        if (body := jaxprs.called(equation)) is not None:
            return _results(body, inputs)
        bodies = [_of_jaxpr(body) for body in jaxprs.inside(equation)]
        options = {key: value for key, value in equation.params.items() if not bodies or isinstance(value, int)}
        made = _digest(equation.primitive.name, inputs, sorted(options.items()), bodies)
        return [f"{made} {place}" for place in range(len(equation.outvars))]

    return jaxprs.interpret(jaxpr, inputs, apply, lambda value, aval: _summary(value))


def _digest(*facts: Any) -> str:
    return hashlib.sha256(re.sub(r" at (0x\w+|\S+\.py:\d+)", "", repr(facts)).encode()).hexdigest()


def _summary(constant: Any) -> str:
    """An array is summed to four digits, since a table of logarithms may differ in its last bits on another machine."""
    if jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    if np.size(constant) == 1:
        return f"{np.asarray(constant).item():.7g}"
    values = np.nan_to_num(np.abs(np.ravel(constant)).astype(np.float64), posinf=1)
    places = 1 + np.arange(values.size) % 251
    return f"{places @ values:.3e} {places @ (np.real(np.ravel(constant)) < -1e-6)}"
