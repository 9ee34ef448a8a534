"""Flax's variables as one tree of weights, which is what is saved and hashed into a model's id.

That tree is `params`, with any other collections, such as batch statistics, under the key `COLLECTIONS`.
"""

from collections.abc import Mapping
from typing import Any

from mlic_jax.model.config import Params

COLLECTIONS = "_collections"
_SOWN = ("intermediates", "losses", "metrics")  # results of a pass, and not weights


def as_weights(variables: Mapping[str, Any]) -> Params:
    others = {name: part for name, part in variables.items() if name not in ("params", *_SOWN)}
    others = {name: part for name, part in others.items() if isinstance(part, Mapping)}
    return {**variables.get("params", {}), **({COLLECTIONS: others} if others else {})}


def learned(params: Params) -> Params:
    """Returns the part of the tree that the optimiser moves."""
    return {name: part for name, part in params.items() if name != COLLECTIONS}


def collections_of(params: Params) -> Params:
    """Returns the rest of the tree, which the forward pass moves."""
    return {name: part for name, part in params.items() if name == COLLECTIONS}


def flatten(params: Params, prefix: str = "") -> dict[str, Any]:
    """Returns a tree's leaves by sorted name, such as "h_a/conv0/kernel"."""
    flat: dict[str, Any] = {}
    for key, value in params.items():
        flat |= flatten(value, f"{prefix}{key}/") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return dict(sorted(flat.items()))
