"""What `code` codes a value under.

    from mlic_jax import distributions as d

    y_hat = code(y, d.Normal(mean, scale))

Parameters broadcast against the value. Scales are the textbook's, as in SciPy, and one below 0.01 counts as 0.01.
Whatever their dtype, probabilities are computed in float32. A distribution of your own is any object with a `mean`,
and a `cdf(x)` in plain JAX that treats each element of x alone.
"""

from typing import Any, Protocol

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax
from jax.typing import ArrayLike

from mlic_jax.errors import MlicError
from mlic_jax.model import priors
from mlic_jax.ops import gradients

__all__ = ["Categorical", "Factorized", "GeneralizedNormal", "Laplace", "Logistic", "Mixture", "Normal", "at_least"]
SMALLEST_SCALE = 0.01


class Distribution(Protocol):
    @property
    def mean(self) -> Any: ...

    def cdf(self, x: Any) -> Array: ...


def at_least(x: ArrayLike, bound: float) -> Array:
    """Returns max(x, bound), with a gradient that can still raise x from below: the usual guard on a scale.

    d.Normal(mean, d.at_least(raw_scale, 0.11))
    """
    return gradients.lower_bound(jnp.asarray(x), bound)


def _float32(x: Any) -> Array:
    return jnp.asarray(x, jnp.float32)


def mass(distribution: Distribution, x: Array) -> Array:
    """Returns cdf(x + ½) − cdf(x − ½), without the cancellation in the upper tail where that can be avoided."""
    if type(distribution) in (*SYMMETRIC, Mixture, Factorized):  # a subclass may have another cdf
        return distribution._mass(x)  # type: ignore[attr-defined]
    return _float32(distribution.cdf(x + 0.5)) - _float32(distribution.cdf(x - 0.5))


@struct.dataclass
class _Symmetric:
    mean: Any
    scale: Any

    def cdf(self, x: ArrayLike) -> Array:
        """Returns the probability of a value up to x."""
        return self._standard((_float32(x) - _float32(self.mean)) / at_least(_float32(self.scale), SMALLEST_SCALE))

    def _mass(self, x: Array) -> Array:
        distance, scale = abs(x - _float32(self.mean)), at_least(_float32(self.scale), SMALLEST_SCALE)
        return self._standard((0.5 - distance) / scale) - self._standard((-0.5 - distance) / scale)

    def _standard(self, t: Array) -> Array:
        raise NotImplementedError


@struct.dataclass
class Normal(_Symmetric):
    """`Normal(mean, scale)`: a density in proportion to exp(−t² / 2), for t = (x − mean) / scale."""

    def _standard(self, t: Array) -> Array:
        return lax.erfc(-t * 0.5**0.5) / 2


@struct.dataclass
class Logistic(_Symmetric):
    """`Logistic(mean, scale)`: the CDF is 1 / (1 + exp(−t)), for t = (x − mean) / scale."""

    def _standard(self, t: Array) -> Array:
        return lax.logistic(t)


@struct.dataclass
class Laplace(_Symmetric):
    """`Laplace(mean, scale)`: a density in proportion to exp(−|t|), for t = (x − mean) / scale."""

    def _standard(self, t: Array) -> Array:
        tail = jnp.exp(jnp.where(t < 0, t, -t)) / 2
        return jnp.where(t < 0, tail, 1 - tail)


@struct.dataclass
class GeneralizedNormal(_Symmetric):
    """`GeneralizedNormal(mean, scale, shape)`: a density in proportion to exp(−|t|^shape), for t = (x − mean) / scale.

    A shape of 1 is Laplace's, and 2 the normal's at a deviation of scale / √2. It is positive, and may be learned.
    """

    shape: Any

    def _standard(self, t: Array) -> Array:
        t, shape = jnp.broadcast_arrays(t, _float32(self.shape))
        # Near 0 the CDF is a straight line, and the formula's gradient is infinity times zero.
        flat = shape * jnp.log(lax.stop_gradient(abs(t))) < -16
        power = jnp.exp(jnp.minimum(shape * jnp.log(jnp.where(flat, 1, abs(t))), 7))
        tail = lax.igammac(1 / shape, power) / 2
        return jnp.where(flat, (1 + t * jnp.exp(-lax.lgamma(1 + 1 / shape))) / 2, jnp.where(t < 0, tail, 1 - tail))


SYMMETRIC = (Normal, Logistic, Laplace, GeneralizedNormal)


@struct.dataclass
class Mixture:
    """`Mixture(logits, components)`: the components, weighted by softmax(logits) over the last axis.

        d.Mixture(logits, d.Normal(means, scales))  # each [..., k], for a value [...]

    Values are rounded to whole numbers, so `mean` is 0.
    """

    logits: Any
    components: Distribution

    @property
    def mean(self) -> float:
        return 0.0

    def cdf(self, x: ArrayLike) -> Array:
        """Returns the probability of a value up to x."""
        return self._mixed(self.components.cdf(_float32(x)[..., None]))

    def _mass(self, x: Array) -> Array:
        return self._mixed(mass(self.components, x[..., None]))

    def _mixed(self, each: Array) -> Array:
        logits = jnp.broadcast_arrays(_float32(self.logits), each)[0]
        weights = jnp.exp(logits - lax.stop_gradient(logits.max(-1, keepdims=True)))
        return (weights * each).sum(-1) / weights.sum(-1)


@struct.dataclass
class Categorical:
    """`Categorical(logits)`: an index from 0 to k − 1, with the probabilities softmax(logits) over the last axis.

        indexes = code(distances.argmin(-1), d.Categorical(logits))  # logits [..., k], for indexes [...]
        y_hat = codebook[indexes]

    An index gets no noise in training, and comes back in its own dtype. A logit of −∞ rules its index out.
    """

    logits: Any

    @property
    def mean(self) -> float:
        return 0.0

    def choices(self) -> Array:
        """Returns the logits, in float32."""
        if jnp.ndim(self.logits) == 0 or jnp.shape(self.logits)[-1] == 0:
            raise MlicError(f"Categorical needs logits on its last axis, not the shape {jnp.shape(self.logits)}")
        return _float32(self.logits)

    def cdf(self, x: ArrayLike) -> Array:
        """Returns the probability of an index up to x."""
        probabilities = jax.nn.softmax(self.choices())
        return jnp.where(jnp.arange(probabilities.shape[-1]) <= _float32(x)[..., None], probabilities, 0).sum(-1)

    def bits(self, indexes: Array) -> Array:
        """Returns −log₂ of each index's probability, which is infinite for one that is ruled out or out of range."""
        logs = jax.nn.log_softmax(self.choices())
        logs = logs.reshape((1,) * (indexes.ndim + 1 - logs.ndim) + logs.shape)
        picked = jnp.take_along_axis(logs, indexes[..., None].astype(jnp.int32), axis=-1, mode="clip")[..., 0]
        return jnp.where((indexes >= 0) & (indexes < logs.shape[-1]), picked / np.float32(-np.log(2)), jnp.inf)


class Factorized(nn.Module):
    """`Factorized(channels)`: a learned density for each channel of the last axis (Ballé et al. 2018, appendix 6.1).

    It is a Linen module, so make it where you would make a layer. Elsewhere, as in NNX or Equinox, keep
    `variables = Factorized(c).init(key)` among your weights, and code under `Factorized(c).bind(variables)`.
    `mean` is each channel's median, which the rate's gradient keeps in place: there is no auxiliary loss.
    """

    channels: int

    def setup(self) -> None:
        self.weights = priors.prior_weights(self, np.full(self.channels, 10.0))

    def __call__(self) -> dict[str, Array]:
        return {name: _float32(value) for name, value in self.weights.items()}

    @property
    def mean(self) -> Array:
        return self()["medians"]

    def cdf(self, x: ArrayLike) -> Array:
        """Returns the probability of a value up to x [..., channels]."""
        return lax.logistic(self._logits(_float32(x)))

    def _logits(self, x: Array) -> Array:
        if x.shape[-1:] != (self.channels,) and self.channels > 1:
            raise MlicError(f"Factorized({self.channels}) needs that many channels in the last axis, not {x.shape}")
        return priors.prior_logits(self(), x)

    def _mass(self, x: Array) -> Array:
        miss = priors.prior_logits(jax.tree.map(lax.stop_gradient, self()), self.mean) ** 2 / 16
        return priors.mass_between(self._logits(x - 0.5), self._logits(x + 0.5)) * (
            1 - (miss - lax.stop_gradient(miss))
        )
