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
