"""MEM++ for transform coefficients, which span a wide range, and whose lowest frequencies follow the mean colours.

Φh is the 2N + 3 channels of `LappedHyperSynthesis`, of which the last three are a guess at the mean colours.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.config import ModelConfig
from ..model.densities import LOWEST_SCALE
from ..model.entropy import EntropyParameters, Prediction, Slice, join, packed
from ..model.layers import Conv, starting_at
from ..ops import checkerboard
from ..ops.checkerboard import ANCHORS, NONANCHORS
from ..ops.layers import bounded_exp, differences, gelu, log_magnitude, signed_log


class Known(NamedTuple):
    """A slice of ŷ, or its anchors alone."""

    value: Array
    view: Array  # what the contexts read


class LappedSlice(Slice):
    parameter_gain: ClassVar[float] = 0
    inter_heads: ClassVar[int | None] = 1

    def setup(self) -> None:
        super().setup()
        self.trend_anchor = Trend(self.config, self.index)
        self.trend_nonanchor = Trend(self.config, self.index)
        self.slices_summary = Summary(self.config)
        self.anchors_summary = Summary(self.config)
        light = dataclasses.replace(self.config, parameter_widths=self.config.parameter_widths[-1:])
        features = 2 * self.config.slices[self.index]
        self.light_anchor = self.swap("parameters", EntropyParameters(light, features, self.parameter_gain))
        self.light_nonanchor = self.swap("parameters", EntropyParameters(light, features, self.parameter_gain))

    @property
    def light(self) -> bool:
        """Whether it holds the finest colours, which are many and nearly always zero, and so get cheaper networks."""
        return 0 < self.config.light_from <= self.config.channels_of(self.index).start

    def predict_anchors(self, hyper: Array, done: Sequence[Known]) -> tuple[list[Array], Prediction]:
        views = [known.view for known in done]
        contexts = [self.slices_summary(join(*views))] if self.light else self.from_slices(hyper, views)
        shared = [*contexts, hyper[..., :-3]]
        colour = done[0].value if done else hyper[..., -3:]
        network = self.light_anchor if self.light else self.parameters_anchor
        return shared, self.trend_anchor(network, packed(shared, ANCHORS), colour, ANCHORS)

    def predict_nonanchors(
        self, hyper: Array, done: Sequence[Known], shared: Sequence[Array], first: Prediction, rounded: Array
    ) -> tuple[Known, Prediction]:
        anchors = _place(rounded, first, ANCHORS, hyper.shape[2], (0, 0))
        if self.light:
            network = self.light_nonanchor
            contexts = packed([self.anchors_summary(anchors.view)], NONANCHORS)
        else:
            network = self.parameters_nonanchor
            contexts = self.from_anchors(hyper, anchors.view, [k.view for k in done])
        contexts += packed(shared, NONANCHORS)
        colour = done[0].value if done else checkerboard.put(rounded, ANCHORS, hyper.shape[2], hyper[..., -3:])
        return anchors, self.trend_nonanchor(network, contexts, colour, NONANCHORS)

    def finish(
        self, hyper: Array, done: Sequence[Known], anchors: Known, second: Prediction, rounded: Array
    ) -> tuple[Array, Known | None]:
        if self.index == len(self.config.slices) - 1:  # no context will read it
            return checkerboard.put(rounded, NONANCHORS, hyper.shape[2], anchors.value), None
        whole = _place(rounded, second, NONANCHORS, hyper.shape[2], anchors)
        return whole.value, whole


def _place(rounded: Array, guess: Prediction, half: int, width: int, rest: Known | tuple[int, int]) -> Known:
    """Puts one half's values among the rest.

    The contexts read logarithms, and how far each value was from μ, which says most about σ nearby.
    """
    view = join(signed_log(rounded), log_magnitude(rounded - guess.mean))
    return Known(checkerboard.put(rounded, half, width, rest[0]), checkerboard.put(view, half, width, rest[1]))


class Summary(nn.Module):
    """A light context: each position's channels in a few numbers, then those of its neighbours."""

    config: ModelConfig

    @nn.compact
    def __call__(self, view: Array) -> Array:
        width = 2 * self.config.context_width
        return Conv(width, gain=2, name="conv1")(gelu(Conv(width, 1, gain=2, name="conv0")(view)))


class Trend(nn.Module):
    """σ is exponential, and μ of the lowest frequencies follows the slopes of the mean colours nearby."""

    config: ModelConfig
    index: int

    @nn.compact
    def __call__(self, network: nn.Module, contexts: Sequence[Array], colour: Array, half: int) -> Prediction:
        slopes = checkerboard.take(differences(colour), half)
        outputs = network(join(*contexts, signed_log(slopes), log_magnitude(slopes))).astype(jnp.float32)
        log_scale, mean = jnp.split(outputs, 2, axis=-1)
        ranks = np.arange(self.config.latent_channels)[self.config.channels_of(self.index)]
        spectrum = self.param("spectrum", starting_at(2.5 - 0.85 * np.log(ranks + 1)), (len(ranks),))
        scale = bounded_exp(log_scale + spectrum) + LOWEST_SCALE
        if self.index < 3:
            mean += Conv(len(ranks), 1, gain=0, name="slope")(slopes)
        if self.index == 0:
            mean += checkerboard.take(colour, half)
        return Prediction(scale, mean)
