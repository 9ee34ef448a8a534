"""Batches that are split over a mesh with explicit axes, as `jax.make_mesh` makes them.

There JAX wants to be told the sharding of many a reshape, and of a convolution's gradient. So a model runs with those
axes left to the compiler, and only its results are explicit again.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec


def is_explicit(x: Any) -> bool:
    """Returns whether x's type says that it is split. Releases without `reshard` make no such meshes by themselves."""
    return isinstance(x, jax.Array) and hasattr(jax.sharding, "reshard") and any(jax.typeof(x).sharding.spec)


def with_auto_axes(function: Callable[..., Any], x: Array, *others: Any) -> Any:
    """Returns `function(x, *others)`.

    Results whose first axis is the batch are split as x is, and others not at all.
    """
    leaves, structure = jax.tree.flatten((x, *others))
    mesh, rows = jax.typeof(x).sharding.mesh, jax.typeof(x).sharding.spec[0]
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto))

    def explicit(result: Array) -> Array:
        spec = PartitionSpec(rows) if result.shape[:1] == x.shape[:1] else PartitionSpec()
        return jax.sharding.reshard(result, NamedSharding(mesh, spec))

    @jax.jit
    def run(arrays: list[Array]) -> Any:
        with jax.sharding.use_abstract_mesh(automatic):
            freed = iter(jax.sharding.reshard(arrays, NamedSharding(automatic, PartitionSpec())))
            arguments = [next(freed) if isinstance(leaf, Array) else leaf for leaf in leaves]
            results = function(*jax.tree.unflatten(structure, arguments))
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.tree.map(explicit, results)

    return run([leaf for leaf in leaves if isinstance(leaf, Array)])
