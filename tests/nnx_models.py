"""As a plugin, this registers "nnx"."""

import jax.numpy as jnp
from flax import nnx

import mlic_jax
from mlic_jax import distributions as d


class Count(nnx.Variable):
    pass


class Small(nnx.Module):
    def __init__(self, width: int = 4, rate: float = 0.2, *, rngs):
        self.width = width
        self.analysis = nnx.Sequential(
            nnx.Conv(3, width, (4, 4), 4, rngs=rngs),
            nnx.BatchNorm(width, momentum=0.5, rngs=rngs),
            nnx.Dropout(rate, rngs=rngs),
        )
        self.prior = nnx.Param(d.Factorized(width).init(rngs.params()))
        self.synthesis = nnx.ConvTranspose(width, 3, (4, 4), (4, 4), rngs=rngs)
        self.calls = Count(jnp.zeros((), jnp.int32))

    def __call__(self, x, code, train=False):
        if train:
            self.calls[...] += 1
        prior = d.Factorized(self.width).bind(self.prior.get_value())
        return self.synthesis(code(4 * self.analysis(x), prior) / 4) + 0.5


mlic_jax.register_model("nnx", Small, multiple=4)
