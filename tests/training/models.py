"""Models that compile in a moment. As a plugin, this registers "plain", "normed" and the discriminator "small"."""

import json

import flax.linen as nn
import jax.numpy as jnp

import mlic_jax
from mlic_jax import distributions as d
from mlic_jax.training.settings import TrainConfig
from tests.derived.models import drawn
from tests.helpers import photo, saved


class Plain(nn.Module):
    """Its two kernels have one shape, so they may be stacked."""

    @nn.compact
    def __call__(self, x, code):
        y = 4 * nn.Dense(3)(x)
        self.sow("losses", "size", 0.01 * jnp.square(y).mean((1, 2, 3)))
        self.sow("metrics", "psnr", 7)
        mean = code(y.mean((1, 2), keepdims=True), d.Laplace(0, 3))
        return nn.Dense(3)(code(y, d.Logistic(mean, 3), name="y") / 4)


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, code, lmbda, train=False):
        calls = self.variable("counters", "calls", lambda: jnp.zeros((), jnp.int32))
        assert calls.value.dtype == jnp.int32
        if train:
            calls.value += 1
        y = nn.BatchNorm(not train, momentum=0.5)(nn.Conv(4, (4, 4), 4)(x))
        y = nn.Dropout(0.2, deterministic=not train)(y)
        self.sow("losses", "size", 0.01 * jnp.square(y).mean())
        self.sow("metrics", "lmbda", lmbda)
        gain = 20 * jnp.sqrt(lmbda)[:, None, None, None]
        y_hat = nn.BatchNorm(not train)(code(y * gain, d.Logistic(0, 3), name="y") / gain)
        return nn.ConvTranspose(3, (4, 4), (4, 4))(y_hat)


class SmallDiscriminator(nn.Module):
    """Its layer has the name of one of Normed's."""

    @nn.compact
    def __call__(self, x, train):
        return nn.Dropout(0.1, deterministic=not train)(nn.SpectralNorm(nn.Conv(2, (2, 2)))(x, update_stats=train))


mlic_jax.register_model("plain", Plain, multiple=4)
mlic_jax.register_model("normed", Normed, multiple=4)
mlic_jax.register_discriminator("small", SmallDiscriminator)
PLAIN = {"model.name": "plain", "steps": 2, "batch_size": 2, "crop": 8, "late_crop": 0, "log_every": 1}


def plain_config(**settings):
    return TrainConfig.from_table({"model": {"name": "plain"}, "batch_size": 2, "crop": 8} | settings)


def weights_for(config):
    return drawn(config.model.init)


def photos(folder):
    (folder / "photos").mkdir(exist_ok=True)
    (folder / "photos/a.png").write_bytes(saved(photo(64, 64)))
    return folder / "photos"


def train_plain(folder, optimizer=None, /, **settings):
    mlic_jax.train("mlicpp", photos(folder), folder / "run", settings=PLAIN | settings, optimizer=optimizer)


def logged(folder, name="run"):
    return [json.loads(line) for line in (folder / name / "metrics.jsonl").read_text().splitlines()]
