"""MEM++: the loop that rebuilds ŷ slice by slice, anchors first.

Training, encoding and decoding all run `rebuild`. They differ only in the `Quantizer` that they pass.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.model.config import ModelConfig
from mlic_jax.model.contexts import InterContext, IntraContext, LocalContext
from mlic_jax.model.layers import Conv, Stack, starting_at, weight
from mlic_jax.model.priors import LOWEST_SCALE
from mlic_jax.ops import checkerboard, primitives
from mlic_jax.ops.checkerboard import ANCHORS, NONANCHORS
from mlic_jax.ops.gradients import round_through
from mlic_jax.ops.primitives import add, log_magnitude, signed_log, widen


class Prediction(NamedTuple):
    """σ and μ for one pass, packed as by `checkerboard.take`."""

    scale: Array
    mean: Array


class Latent(NamedTuple):
    """A slice of ŷ, or its anchors alone."""

    value: Array
    view: Array  # what the contexts read: the value itself in the paper's model


Quantizer = Callable[[int, int, Prediction], Array]  # (slice, half, prediction) to round(y - μ) + μ, packed


def rebuild(steps: Sequence[Any], hyper: Array, quantize: Quantizer) -> tuple[list[Array], list[Prediction]]:
    """The slices of ŷ, and each pass's prediction. `steps` are `Slice` modules, or the codec's compiled ones."""
    done: tuple[Latent, ...] = ()
    predictions = []
    for i, step in enumerate(steps):
        shared, first = step.predict_anchors(hyper, done)
        anchors, second = step.predict_nonanchors(hyper, done, shared, first, quantize(i, ANCHORS, first))
        done += (step.finish(hyper, done, anchors, second, quantize(i, NONANCHORS, second)),)
        predictions += [first, second]
    return [latent.value for latent in done], predictions


def _join(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


def unpack(passes: Sequence[Array], width: int) -> Array:
    """One packed array for each pass, as one array of y's shape."""
    anchors = checkerboard.put(_join(*passes[::2]), ANCHORS, width)
    return checkerboard.put(_join(*passes[1::2]), NONANCHORS, width, anchors)


class Slice(nn.Module):
    """The networks of one slice, cut at the two points where they wait for symbols."""

    config: ModelConfig
    index: int

    def setup(self) -> None:
        # A module that is never called has no parameters.
        config, s, width = self.config, self.config.context_width, self.config.slices[self.index]
        self.channel = Stack((*config.channel_widths, 4 * s))
        self.inter = InterContext(config)
        self.intra = IntraContext(config)
        self.local = LocalContext(config)
        self.local_conv = Conv(2 * s, config.window)
        parameters = (*config.parameter_widths, 2 * width)
        self.parameters_anchor = Stack(parameters, 1, last_gain=0 if config.lapped else 1)
        self.parameters_nonanchor = Stack(parameters, 1, last_gain=0 if config.lapped else 1)
        self.lrp_anchor, self.lrp_nonanchor = Stack(self._lrp_widths()), Stack(self._lrp_widths())
        self.trend_anchor, self.trend_nonanchor = Trend(config, self.index), Trend(config, self.index)

    def predict_anchors(self, hyper: Array, done: Sequence[Latent]) -> tuple[list[Array], Prediction]:
        """Also returns the contexts that both passes share: Φinter, Φch and Φh."""
        shared = []
        if done and self.config.inter_context != "none":
            sources = done if self.config.inter_context == "all" else done[-1:]
            shared.append(self.inter(_join(*(latent.view for latent in sources))))
        if done and self.config.channel_context:
            shared.append(self.channel(_join(*(latent.view for latent in done))))
        shared.append(hyper[..., :-3] if self.config.lapped else hyper)
        contexts = [checkerboard.take(context, ANCHORS) for context in shared]
        return shared, self._predict(ANCHORS, contexts, done[0].value if done else hyper[..., -3:])

    def predict_nonanchors(
        self, hyper: Array, done: Sequence[Latent], shared: Sequence[Array], first: Prediction, rounded: Array
    ) -> tuple[Latent, Prediction]:
        anchors = self._place(ANCHORS, hyper, done, first, rounded, None)
        contexts = []
        if self.config.local_context in ("attention", "both"):
            contexts.append(self.local(anchors.view))
        whole = [self.local_conv(anchors.view)] if self.config.local_context in ("convolution", "both") else []
        if done and self.config.intra_context:
            whole.append(self.intra(done[-1].view, anchors.view))
        contexts += [checkerboard.take(context, NONANCHORS) for context in (*whole, *shared)]
        colour = done[0].value if done else hyper[..., -3:]
        if self.config.lapped and not done:
            colour = checkerboard.put(rounded, ANCHORS, hyper.shape[2], colour)
        return anchors, self._predict(NONANCHORS, contexts, colour)

    def finish(
        self, hyper: Array, done: Sequence[Latent], anchors: Latent, second: Prediction, rounded: Array
    ) -> Latent:
        return self._place(NONANCHORS, hyper, done, second, rounded, anchors)

    @nn.nowrap
    def _predict(self, half: int, contexts: Sequence[Array], colour: Array) -> Prediction:
        network = self.parameters_anchor if half == ANCHORS else self.parameters_nonanchor
        if self.config.lapped:
            return (self.trend_anchor if half == ANCHORS else self.trend_nonanchor)(network, contexts, colour, half)
        return Prediction(*jnp.split(widen(network(_join(*contexts))), 2, axis=-1))

    @nn.nowrap
    def _place(
        self, half: int, hyper: Array, done: Sequence[Latent], guess: Prediction, rounded: Array, rest: Latent | None
    ) -> Latent:
        """Puts a pass's values beside the rest of the slice, and adds the latent residual prediction to them."""
        width = hyper.shape[2]
        value = checkerboard.put(rounded, half, width, rest.value if rest else 0)
        if self.config.residual_prediction:
            lrp = self.lrp_anchor if half == ANCHORS else self.lrp_nonanchor
            known = _join(hyper[..., -self.config.latent_channels :], *(latent.value for latent in done), value)
            value = add(value, checkerboard.keep(primitives.half_tanh(lrp(known)), half))
        if not self.config.lapped:
            return Latent(value, value)
        # Transform coefficients span a wide range, and how far each was from μ says most about σ nearby.
        view = _join(signed_log(rounded), log_magnitude(add(rounded, -guess.mean)))
        return Latent(value, checkerboard.put(view, half, width, rest.view if rest else 0))

    @nn.nowrap
    def _lrp_widths(self) -> tuple[int, ...]:
        width = self.config.slices[self.index]
        if self.config.layout == 2024:
            return (*self.config.residual_widths, width)
        inputs = self.config.latent_channels + self.config.channels_of(self.index).stop
        return tuple(inputs - (inputs - width) * quarter // 4 for quarter in (1, 2, 3, 4))


class Trend(nn.Module):
    """σ and μ for lapped transforms: σ is exponential, and the lowest frequencies follow the mean colours nearby."""

    config: ModelConfig
    index: int

    @nn.compact
    def __call__(self, network: Stack, contexts: Sequence[Array], colour: Array, half: int) -> Prediction:
        slopes = checkerboard.take(primitives.differences(colour), half)
        outputs = widen(network(_join(*contexts, signed_log(slopes), log_magnitude(slopes))))
        log_scale, mean = jnp.split(outputs, 2, axis=-1)
        ranks = np.arange(self.config.latent_channels)[self.config.channels_of(self.index)]
        spectrum = weight(self, "spectrum", starting_at(2.5 - 0.85 * np.log(ranks + 1)), len(ranks))
        scale = add(primitives.exp(add(log_scale, spectrum)), primitives.constant(LOWEST_SCALE, mean))
        if self.index < 3:
            mean = add(mean, widen(Conv(len(ranks), 1, gain=0, name="slope")(slopes)))
        if self.index == 0:
            mean = add(mean, checkerboard.take(colour, half))
        return Prediction(scale, mean)


class Latents(NamedTuple):
    y_hat: Array
    means: Array
    scales: Array  # before the floor of 0.11


class MEM(nn.Module):
    """MEM++ in float, on any latent y [b, h, w, M] with side information Φh [b, h, w, 2M].

    With lapped transforms, Φh is what their h_s gives: 2N + 3 channels.
    """

    config: ModelConfig
    remat: bool = False

    def setup(self) -> None:
        methods = ("predict_anchors", "predict_nonanchors", "finish")
        kind = nn.remat(Slice, methods=methods) if self.remat else Slice
        self.slices = [kind(self.config, i) for i in range(len(self.config.slices))]

    def __call__(self, y: Array, hyper: Array, rounding: Callable[[Array], Array] = round_through) -> Latents:
        def quantize(index: int, half: int, prediction: Prediction) -> Array:
            target = checkerboard.take(y[..., self.config.channels_of(index)], half)
            return rounding(target - prediction.mean) + prediction.mean

        slices, predictions = rebuild(self.slices, hyper, quantize)
        scales, means = (unpack(passes, y.shape[2]) for passes in zip(*predictions, strict=True))
        return Latents(_join(*slices), means, scales)
