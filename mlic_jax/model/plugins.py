"""A user's own g_a and g_s, around the paper's entropy model."""

import dataclasses
import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from ..errors import MlicError
from . import paper
from .config import CELL, FAMILIES
from .transforms import ChannelGains, Transform


def register_transforms(name: str, analysis: type[nn.Module], synthesis: type[nn.Module]) -> None:
    """Lets a config pick your own g_a and g_s, with `transforms = name`.

        mlic_jax.register_transforms("mine", Analysis, Synthesis)
        model = mlic_jax.MLIC(mlic_jax.ModelConfig(transforms="mine"))

    Both are ordinary Linen modules that hold only `params`. They get whole pictures, whose sides are any multiples
    of 16. Their weights are `params["g_a"]` and `params["g_s"]`. A variable-rate model scales y outside them.

    Args:
        name: stored with the weights, which then load only once it is registered.
        analysis: built as `analysis(config)`. It takes x [b, h, w, 3] in [0, 1] to y [b, h/16, w/16, M], where M
            is `config.latent_channels`.
        synthesis: built as `synthesis(config)`. It takes ŷ to x̂.
    """
    for kind in (analysis, synthesis):
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise MlicError(f"register_transforms takes two subclasses of flax.linen.Module, not {kind!r}")
    g_a, g_s = functools.partial(_OwnAnalysis, kind=analysis), functools.partial(_OwnSynthesis, kind=synthesis)
    FAMILIES.add(name, dataclasses.replace(paper.FAMILY, g_a=g_a, g_s=g_s))


class _Own(Transform):
    kind: type[nn.Module] = dataclasses.field(kw_only=True)

    def setup(self) -> None:
        self.network = (nn.remat(self.kind) if self.remat else self.kind)(self.config)  # type: ignore[arg-type]
        nn.share_scope(self, self.network)  # so that its weights stand directly under g_a or g_s
        if self.config.variable_rate:
            self.gains = ChannelGains()

    @nn.nowrap
    def run(self, x: Array, *wanted: int) -> Array:
        result = self.network(x)
        if (shape := getattr(result, "shape", type(result).__name__)) != (len(x), *wanted):
            raise MlicError(f"{self.kind.__name__} turned {x.shape} into {shape}; expected {(len(x), *wanted)}")
        if others := self.variables.keys() - {"params", "intermediates"}:
            raise MlicError(f"{self.kind.__name__} holds {min(others)!r}; transforms may hold only params")
        return result


class _OwnAnalysis(_Own):
    def __call__(self, x: Array, gain: Array) -> Array:
        y = self.run(x, x.shape[1] // CELL, x.shape[2] // CELL, self.config.latent_channels)
        return (y * self.gains(gain, y.shape[-1]) if self.config.variable_rate else y).astype(jnp.float32)


class _OwnSynthesis(_Own):
    def __call__(self, y_hat: Array, gain: Array) -> Array:
        x = y_hat / self.gains(gain, y_hat.shape[-1]) if self.config.variable_rate else y_hat
        return self.run(x, x.shape[1] * CELL, x.shape[2] * CELL, 3).astype(jnp.float32)
