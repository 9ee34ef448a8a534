"""The distributions as the range coder needs them: their tails, in reproducible arithmetic.

A traced `code` leaves a marker with the value, the mean, `where` and the distribution's arrays. The built-in
distributions have formulas here, which are part of the format, and are computed only for numbers still unsettled.
A user's `cdf` is traced on a placeholder, and is run again with other points in its place.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from mlic_jax import distributions as d
from mlic_jax.derived import elementary, sums
from mlic_jax.derived.binarization import Tail
from mlic_jax.forward import calls
from mlic_jax.model.densities import cumulative_logits

CODE = calls.marker("mlic_code")
CDF_INPUT = calls.marker("mlic_cdf_input")
# A distribution's class, then its components' class or its weights' names. It is empty for a user's.
Signature = tuple[Any, ...]


class Marking(calls.Code):
    def rounded(self, value: Array, mean: Array, where: Array, distribution: Any, name: str | None) -> Array:
        def arrays(owner: Any, names: Sequence[str], extra: tuple[int, ...] = ()) -> list[Array]:
            return [calls.broadcast(jnp.asarray(getattr(owner, n), jnp.float32), value, n, extra) for n in names]

        kind, shared = type(distribution), 0
        if kind in d.SYMMETRIC:
            signature: Signature = (kind,)
            inputs = arrays(distribution, _fields(kind))
        elif kind is d.Mixture and type(parts := distribution.components) in d.SYMMETRIC:
            count = jnp.broadcast_shapes((1,), *map(jnp.shape, jax.tree.leaves(distribution)))[-1:]
            signature = kind, type(parts)
            inputs = arrays(distribution, ["logits"], count) + arrays(parts, ["mean", *_fields(type(parts))], count)
        elif kind is d.Categorical:
            logits = distribution.choices()  # not spread, as many values may share one long row
            signature, inputs = (kind,), [logits.reshape((1,) * (value.ndim + 1 - logits.ndim) + logits.shape)]
        elif kind is d.Factorized:
            signature, inputs = (kind, *distribution()), list(distribution().values())
            shared = len(inputs)
        else:
            points = CDF_INPUT.bind(mean, jax.lax.stop_gradient(value))  # the value only lends it any axis from vmap
            signature, inputs = (
                (),
                [points, calls.broadcast(jnp.asarray(distribution.cdf(points), jnp.float32), value, "cdf")],
            )
        layout = calls.layout.get()
        raster = (*layout.sides, layout.size) if layout else None
        return CODE.bind(value, mean, where, *inputs, signature=signature, shared=shared, raster=raster)

    def parallel_context(self, value: Array) -> Array | None:
        return None


marking = Marking()


def _fields(kind: type) -> list[str]:
    return ["scale", "shape"] if kind is d.GeneralizedNormal else ["scale"]


def _upper_tail(kind: type, distance: ndarray, scale: ndarray, shape: Any = None) -> ndarray:
    """Returns the mass past the mean plus `distance`, which is at least 0."""
    t = distance / np.maximum(scale, np.float32(d.SMALLEST_SCALE))
    if kind is d.Normal:
        return elementary.erfc(t * np.float32(0.7071067811865476)) / 2
    if kind is d.Logistic:
        return elementary.logistic(-t)
    if kind is d.Laplace:
        return elementary.exp(-t) / 2
    return elementary.igammac(1 / shape, elementary.power(t, shape)) / 2


def built_in(signature: Signature, chosen: ndarray, shape: tuple[int, ...], arrays: Sequence[ndarray]) -> Tail:
    """Returns a built-in distribution's tail, for the elements of a value whose flat indexes are `chosen`."""
    if signature[0] is d.Factorized:
        return _factorized(dict(zip(signature[1:], arrays, strict=True)), chosen)
    if signature[0] is d.Categorical:
        return _categorical(arrays[0], chosen, shape)
    picked = [x.reshape(-1, *x.shape[len(shape) :]).take(chosen, axis=0) for x in arrays]
    if signature[0] is d.Mixture:
        return _mixture(signature[1], *picked)
    return lambda at, edges: _upper_tail(signature[0], np.abs(edges), *(x.take(at) for x in picked))


def _mixture(kind: type, logits: ndarray, means: ndarray, *others: ndarray) -> Tail:
    weights = elementary.exp(logits - sums.tree_reduce(np.maximum, logits, [1], 0)[:, None])
    weights /= sums.tree_reduce(np.add, weights, [1], 0)[:, None]

    def tail(at: ndarray, edges: ndarray) -> ndarray:
        distances = (edges[:, None] - means.take(at, axis=0)) * np.sign(edges)[:, None]
        far = _upper_tail(kind, np.abs(distances), *(x.take(at, axis=0) for x in others))
        return sums.tree_reduce(np.add, weights.take(at, axis=0) * np.where(distances < 0, 1 - far, far), [1], 0)

    return tail


def _categorical(logits: ndarray, chosen: ndarray, shape: tuple[int, ...]) -> Tail:
    count = logits.shape[-1]
    rows = np.broadcast_to(np.arange(logits.size // count).reshape(logits.shape[:-1]), shape).take(chosen)
    logits = logits.reshape(-1, count)
    weights = elementary.exp(logits - logits.max(axis=1, keepdims=True))
    from_each = np.zeros((len(logits), count + 1), np.float32)  # the mass of an index and all above it
    from_each[:, :-1] = np.add.accumulate(weights[:, ::-1], axis=1)[:, ::-1]
    from_each = from_each / from_each[:, :1]

    def tail(at: ndarray, edges: ndarray) -> ndarray:
        above = from_each[rows.take(at), np.ceil(edges).clip(0, count).astype(np.intp)]
        return np.where(edges < 0, np.float32(0), above)

    return tail


def _factorized(weights: dict[str, ndarray], chosen: ndarray) -> Tail:
    def softplus(x: ndarray) -> ndarray:
        return np.maximum(x, 0) + elementary.log1p(elementary.exp(-np.abs(x)))

    count = len(weights["medians"])
    channels = chosen % count

    def tail(at: ndarray, edges: ndarray) -> ndarray:
        """Few pairs of a channel and an edge differ, so each is computed once."""
        pairs, back = np.unique((2 * edges).astype(np.int64) * count + channels.take(at), return_inverse=True)
        points, own = (pairs // count / 2).astype(np.float32), {k: x[pairs % count] for k, x in weights.items()}
        logits = cumulative_logits(own, points + own["medians"], softplus, elementary.tanh)
        return elementary.logistic(logits * -np.sign(points)).take(back)

    return tail


def from_cdf(cdf: Callable[[ndarray], ndarray], chosen: ndarray, mean: ndarray) -> Tail:
    def tail(at: ndarray, edges: ndarray) -> ndarray:
        points, places = mean.flatten(), chosen.take(at)
        points[places] += edges
        below = cdf(points.reshape(mean.shape)).take(places)
        return np.where(edges < 0, below, 1 - below)

    return tail
