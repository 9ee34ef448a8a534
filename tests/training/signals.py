"""A model of any array, and its data. As a script, this is one of two hosts that train it."""

import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import mlic_jax
from mlic_jax import distributions as d

SETTINGS = {"model.name": "signal", "steps": 6, "batch_size": 4, "log_every": 1, "warmup": 0, "learning_rate": 0.01}


class Signal(nn.Module):
    @nn.compact
    def __call__(self, x, code, lmbda, train, given=None):
        assert lmbda.shape == x.shape[:1] and isinstance(train, bool)
        self.sow("metrics", "mean", x)
        guess = 0 if given is None else given["last"] * jnp.expand_dims(given["sign"], range(1, x.ndim))
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:])
        return guess + code(8 * (x - guess), d.Logistic(0, 4 * scale)) / 8 * self.param(
            "gain", nn.initializers.ones, ()
        )


mlic_jax.register_model("signal", Signal)


def frames(count=10, shape=(3, 4, 6, 5)):
    random = np.random.default_rng(0)
    lasts = random.normal(size=(count, *shape))
    return [{"x": -last + random.normal(0, 0.2, shape), "given": {"last": last, "sign": -1}} for last in lasts]


if __name__ == "__main__":
    workdir, address, number, bad = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(number))
    data = frames(100 if bad else 10)
    if bad:
        data[int(bad)] = None
    mlic_jax.train("mlicpp", data, workdir, settings=SETTINGS | ({"steps": 30} if bad else {}))
