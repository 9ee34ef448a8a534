"""A discriminator that learns to tell decoded pictures from real ones, while the model learns to fool it.

With logits D, both losses are the non-saturating ones (Goodfellow et al., arXiv 1406.2661):

    the model's            softplus(−D(x̂))
    the discriminator's    softplus(−D(x)) + softplus(D(x̂))
"""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.lax import stop_gradient

from mlic_jax.errors import MlicError
from mlic_jax.forward.config import random_streams
from mlic_jax.forward.replacements import takes
from mlic_jax.model.config import Params
from mlic_jax.model.registry import Registry
from mlic_jax.model.schema import require

DISCRIMINATORS: Registry[type[nn.Module]] = Registry("discriminator", "register_discriminator", {"patch": __name__})


def register_discriminator(name: str, discriminator: type[nn.Module]) -> None:
    """Lets a config pick your own discriminator, with `adversary = { weight = 0.1, name = name }`.

    Args:
        name: recorded with the run. The model's weights load without it.
        discriminator: a Linen class whose fields all have defaults. It takes pictures [b, h, w, 3] in [0, 1] to logits
            [b, ...], high for a real picture. It may use dropout, spectral norm and batch statistics, and is passed
            `train=True` if it has that argument.
    """
    if not (isinstance(discriminator, type) and issubclass(discriminator, nn.Module)):
        raise MlicError(f"register_discriminator takes a subclass of flax.linen.Module, not {discriminator!r}")
    for field in dataclasses.fields(discriminator):
        if field.init and field.default is field.default_factory is dataclasses.MISSING:
            raise MlicError(f"{discriminator.__name__}'s field {field.name!r} needs a default, as a config sets none")
    DISCRIMINATORS.add(name, discriminator, discriminator.__module__)


class PatchDiscriminator(nn.Module):
    """One logit for every 8×8 pixels, from the 70×70 around them (Isola et al., arXiv 1611.07004).

    Spectral norm (Miyato et al., arXiv 1802.05957) stands in for their batch norm, so pictures do not see each other.
    """

    width: int = 64

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = 2 * x - 1
        for times, stride in ((1, 2), (2, 2), (4, 2), (8, 1)):
            convolution = nn.SpectralNorm(nn.Conv(times * self.width, (4, 4), stride))
            x = nn.leaky_relu(convolution(x, update_stats=True), 0.2)
        return nn.Conv(1, (4, 4))(x)


register_discriminator("patch", PatchDiscriminator)


class Discriminator(NamedTuple):
    """The discriminator's share of a run's state."""

    params: Params
    collections: Params
    optimizer: optax.OptState


def optimizer(rate: Any) -> optax.GradientTransformation:
    """Returns the discriminator's Adam. It has little momentum, since its target moves."""
    return optax.adam(rate, b1=0.5)


@dataclasses.dataclass(frozen=True)
class Adversary:
    """The config's `adversary` table."""

    weight: float = 0.0  # of the model's loss against the discriminator; 0 for no adversary
    start: int = 0  # the steps before which the discriminator neither learns nor counts
    name: str = "patch"
    learning_rate: float = 1e-4

    def __post_init__(self) -> None:
        require(self.weight >= 0, "adversary.weight", "0 or more", self.weight)
        require(0 <= self.start < 2**31, "adversary.start", "0 or more, and below 2³¹", self.start)
        require(self.learning_rate > 0, "adversary.learning_rate", "positive", self.learning_rate)

    def initial(self, key: Array, shape: tuple[int, ...]) -> Discriminator:
        x = jnp.zeros((1, *shape), jnp.float32)
        variables = DISCRIMINATORS[self.name]().init(random_streams(key), x, **self._arguments())
        if "params" not in variables:
            raise MlicError(f"the discriminator {self.name!r} has no weights to learn")
        collections = {name: part for name, part in variables.items() if name not in ("params", "losses", "metrics")}
        return Discriminator(variables["params"], collections, optimizer(1.0).init(variables["params"]))

    def losses(self, state: Discriminator, x: Array, x_hat: Array, key: Array) -> tuple[Array, Array, Params]:
        """Returns the model's loss, the discriminator's, and its new collections.

        The first has a gradient only for x̂, and the second only for the discriminator, so one backward pass does both.
        """
        keys = jax.random.split(key, 3)
        real, collections = self.logits(state.params, state.collections, x, keys[0])
        fake, collections = self.logits(state.params, collections, stop_gradient(x_hat), keys[1])
        fooled, _ = self.logits(stop_gradient(state.params), stop_gradient(collections), x_hat, keys[2])
        return nn.softplus(-fooled).mean(), nn.softplus(-real).mean() + nn.softplus(fake).mean(), collections

    def logits(self, params: Params, collections: Params, x: Array, key: Array) -> tuple[Array, Params]:
        """Returns the discriminator's verdict on x, and its new collections."""
        logits, collections = DISCRIMINATORS[self.name]().apply(
            {"params": params, **collections},
            x,
            **self._arguments(),
            rngs=random_streams(key),
            mutable=list(collections),
        )
        if (shape := getattr(logits, "shape", type(logits).__name__))[:1] != (len(x),):
            raise MlicError(f"the discriminator {self.name!r} must return logits [{len(x)}, ...], not {shape}")
        return logits.astype(jnp.float32), dict(collections)

    def _arguments(self) -> dict[str, Any]:
        return {"train": True} if takes(DISCRIMINATORS[self.name], "train") else {}
