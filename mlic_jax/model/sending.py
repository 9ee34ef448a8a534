"""Marks the values that a file holds, so that a codec can be derived from an edited copy of this folder.

On its own, `send` returns its values unchanged. After `mlic_jax.register_model(name, MLIC)`, the encoder writes what
is sent and the decoder reads it. So x may reach x̂, μ and σ only through `send`.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from jax import Array

sender: ContextVar[Callable[..., Array] | None] = ContextVar("sender", default=None)  # a codec sets it


def send(symbols: Array, unrounded: Array, cdf: Callable[[Array], Array], name: str, where: Any = True) -> Array:
    """Returns `symbols`, as a decoder will have them.

    Args:
        symbols: whole numbers [b, ...], such as round(y - μ).
        unrounded: what they were rounded from, which `mlic_jax.estimate` adds its noise to.
        cdf: gives the probability that each unrounded value is at most its argument, an array of their shape.
        name: labels their bits.
        where: false for the symbols that need not be sent.
    """
    coding = sender.get()
    return symbols if coding is None else coding(symbols, unrounded, cdf, name, where)
