"""MLIC++ as parts for a forward pass. They are the paper's model's own modules, so its weights fit them.

| part                                           | is                                                          |
| `ChannelContext(config)(finished)`             | Φch [b, h, w, 4S], from the finished slices, concatenated   |
| `InterContext(config)(finished)`               | Φinter [b, h, w, 2S], from the same                         |
| `IntraContext(config)(previous, anchors)`      | Φintra [b, h, w, 2S], from the last slice and these anchors |
| `LocalContext(config)(anchors)`                | Φlc [b, h, ⌈w / 2⌉, 2S], at the non-anchors of each row     |
| `Slices(config, context)(y, hyper, code)`      | the slice loop: ŷ                                           |
| `MLICPlusPlus(config, context)(x, code)`       | the whole model: x̂                                          |
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from mlic_jax import distributions as d
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls
from mlic_jax.model.config import HYPER_CELL, ModelConfig
from mlic_jax.model.contexts import InterContext, IntraContext, LocalContext, channel_context
from mlic_jax.model.entropy import Prediction, Steps, join, rebuild
from mlic_jax.model.layers import Conv
from mlic_jax.model.priors import LOGISTIC_SLOPE, LOWEST_SCALE
from mlic_jax.ops import checkerboard
from mlic_jax.ops.convolution import extend

__all__ = ["ChannelContext", "InterContext", "IntraContext", "LocalContext", "MLICPlusPlus", "Slices"]
ChannelContext = channel_context
Context = Callable[..., nn.Module]


class _Added(nn.Module):
    """A user's context, projected onto Φh. The projection starts at zero, so a trained model starts as it was."""

    context: Context

    @nn.compact
    def __call__(self, hyper: Array, known: Array) -> Array:
        return hyper + Conv(hyper.shape[-1], 1, gain=0, name="projection")(self.context(name="context")(known, hyper))


@dataclasses.dataclass
class _WithContext:
    """`entropy.Steps`, with one more context in each pass that has something to read."""

    steps: Steps
    first: _Added
    second: _Added
    finished: list[Array]  # all slices share it

    def predict_anchors(self, hyper: Array, done: Sequence[Any]) -> tuple[list[Array], Prediction]:
        return self.steps.predict_anchors(self.first(hyper, join(*self.finished)) if done else hyper, done)

    def predict_nonanchors(
        self, hyper: Array, done: Sequence[Any], shared: Sequence[Array], first: Prediction, rounded: Array
    ) -> tuple[Any, Prediction]:
        known = join(*self.finished, checkerboard.put(rounded, checkerboard.ANCHORS, hyper.shape[2]))
        return self.steps.predict_nonanchors(
            hyper, done, [*shared[:-1], self.second(shared[-1], known)], first, rounded
        )

    def finish(self, *arguments: Any) -> tuple[Array, Any]:
        finished, left = self.steps.finish(*arguments)
        self.finished.append(finished)
        return finished, left


class Slices(nn.Module):
    """MEM++ on y [b, h, w, M], given Φh [b, h, w, 2M]. Its weights are a whole model's `params["mem"]`.

    `context` is a module class of your own. Each pass makes one, and calls it with all that is known of ŷ, and with Φh:
    `context()(known, hyper)` gives [b, h, w, any], which joins the four contexts. `known` is the finished slices, and
    in a second pass then the slice's anchors, with zeros between them.
    """

    config: ModelConfig
    context: Context | None = None

    @nn.compact
    def __call__(self, y: Array, hyper: Array, code: Any) -> Array:
        config = self.config
        if config.trellis and not self.is_initializing() and not calls.reading.get():
            raise MlicError(
                "this config has a trellis, and the parts can only round, so they would not be that model. Start from "
                "one that rounds, such as embedded-1; or set trellis = 0, and train the weights to rounding"
            )
        finished: list[Array] = []
        steps: list[Any] = [config.family.slice(config, i, name=f"slices_{i}") for i in range(len(config.slices))]
        if self.context:
            added = ([_Added(self.context, name=f"own_{i}_{n}") for n in (0, 1)] for i in range(len(steps)))
            steps = [_WithContext(step, one, two, finished) for step, (one, two) in zip(steps, added, strict=True)]

        def quantize(index: int, half: int, prediction: Prediction) -> Array:
            mean, scale = prediction.mean, d.at_least(prediction.scale, LOWEST_SCALE)
            law = d.Normal(mean, scale) if config.distribution == "normal" else d.Logistic(mean, scale / LOGISTIC_SLOPE)
            inside = checkerboard.take(jnp.ones((1, *y.shape[1:3], 1), bool), half)  # an odd width gains a column
            return code(checkerboard.take(y[..., config.channels_of(index)], half), law, inside)

        return join(*rebuild(steps, hyper, quantize)[0])


class MLICPlusPlus(nn.Module):
    """`MLIC` as a forward pass, with the same weights. A variable-rate model runs at quality 4.

    class Mine(MLICPlusPlus):
        context: type = MyContext  # as in `Slices`

    mlic_jax.register_model("mine", Mine, multiple=16)
    """

    config: ModelConfig = ModelConfig()
    context: Context | None = None

    def setup(self) -> None:
        config, family = self.config, self.config.family
        for name, build in family.shared.items():
            setattr(self, name, build(config))
        shared = {name: getattr(self, name) for name in family.shared}
        self.g_a, self.g_s = (build(config, **shared) for build in (family.g_a, family.g_s))
        self.h_a, self.h_s = family.h_a(config), family.h_s(config)
        self.prior, self.mem = d.Factorized(config.channels), Slices(config, self.context)

    def __call__(self, x: Array, code: Any) -> Array:
        gain = jnp.ones((1, 1, 1, 1), jnp.float32)
        y = self.g_a(jnp.asarray(x), gain)
        z_hat = code(self.h_a(extend(y, HYPER_CELL)), self.prior)
        return self.g_s(self.mem(y, self.h_s(z_hat)[:, : y.shape[1], : y.shape[2]], code), gain)
