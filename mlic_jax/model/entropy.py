"""MEM++: the loop that rebuilds ŷ slice by slice, anchors first.

For each slice, with `done` the slices before it:

    Φh, Φch(done), Φinter(done) ─► g_ep ─► σ, μ ─► quantise the anchors ─► + LRP ─┐
    ┌─────────────────────────────────────────────────────────────────────────────┘
    └► the same three, Φlc(anchors), Φintra(done, anchors) ─► g_ep ─► σ, μ ─► quantise the rest ─► + LRP

Training, encoding and decoding all run `rebuild`. They differ only in the `Quantize` that they pass.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from ..ops import checkerboard
from ..ops.checkerboard import ANCHORS, NONANCHORS
from ..ops.layers import half_tanh
from .config import ModelConfig
from .contexts import ChannelContext, InterContext, IntraContext, LocalContext, StackedContext
from .layers import Conv, stack


class Prediction(NamedTuple):
    """σ and μ for one pass, packed as by `checkerboard.take`."""

    scale: Array
    mean: Array


Quantize = Callable[[int, int, Prediction], Any]  # (slice, half, prediction) to round(y - μ) + μ, packed
SLICE_METHODS = ("predict_anchors", "predict_nonanchors", "finish")  # for `nn.remat` to wrap


class SliceModel(Protocol):
    """What `rebuild` needs of a slice's networks.

    `done` holds what each finished slice left for later ones; in the paper's model, that is its ŷ. `first` and `second`
    are the two passes' predictions, which only the embedded models' slices read again.
    """

    def predict_anchors(self, hyper: Array, done: Sequence[Any]) -> tuple[list[Array], Prediction]: ...

    def predict_nonanchors(
        self, hyper: Array, done: Sequence[Any], shared: Sequence[Array], first: Prediction, rounded: Array
    ) -> tuple[Any, Prediction]: ...

    def finish(
        self, hyper: Array, done: Sequence[Any], anchors: Any, second: Prediction, rounded: Array
    ) -> tuple[Array, Any]: ...


def rebuild(models: Sequence[SliceModel], hyper: Array, quantize: Quantize) -> tuple[list[Array], list[Prediction]]:
    """Returns the slices of ŷ, and each pass's prediction."""
    slices = []
    predictions = []
    done: tuple[Any, ...] = ()
    for i, model in enumerate(models):
        shared, first = model.predict_anchors(hyper, done)
        anchors, second = model.predict_nonanchors(hyper, done, shared, first, quantize(i, ANCHORS, first))
        finished, for_later = model.finish(hyper, done, anchors, second, quantize(i, NONANCHORS, second))
        slices.append(finished)
        predictions += [first, second]
        done += (for_later,)
    return slices, predictions


def join(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


def packed(contexts: Sequence[Array], half: int) -> list[Array]:
    return [checkerboard.take(context, half) for context in contexts]


def unpack(passes: Sequence[Array], width: int) -> Array:
    """Joins the packed arrays of all passes into one array of y's shape."""
    anchors = checkerboard.put(join(*passes[::2]), ANCHORS, width)
    return checkerboard.put(join(*passes[1::2]), NONANCHORS, width, anchors)


class EntropyParameters(nn.Module):
    """g_ep: from one pass's contexts to σ and then μ, at each position alone."""

    config: ModelConfig
    features: int
    gain: float = 1  # on the initial values of the last layer

    @nn.compact
    def __call__(self, contexts: Array) -> Array:
        return stack(contexts, (*self.config.parameter_widths, self.features), 1, self.gain)


class ResidualPrediction(nn.Module):
    """LRP: guesses the slice's rounding error from all that is known of ŷ. ½ tanh then bounds the guess."""

    config: ModelConfig
    features: int

    @nn.compact
    def __call__(self, known: Array) -> Array:
        if self.config.layout == 2024:
            return stack(known, (*self.config.residual_widths, self.features))
        inputs = known.shape[-1]  # the 2023 layout narrows from these to `features` in four equal steps
        return stack(known, [inputs - (inputs - self.features) * quarter // 4 for quarter in (1, 2, 3, 4)])


def call_context(context: nn.Module, hyper: Array, *slices: Array | None, **options: Any) -> Array | None:
    """Calls a context. In the first slice some of its inputs are None, and then only one that takes Φh can answer."""
    if "hyper" in inspect.signature(type(context).__call__).parameters:
        return context(*slices, hyper=hyper, **options)
    return None if any(each is None for each in slices) else context(*slices, **options)


class Slice(nn.Module):
    """The networks of one slice, cut at the two points where they wait for symbols.

    `swap` is shown each of the paper's networks with the name of its kind, and returns the one to use.
    """

    config: ModelConfig
    index: int
    swap: Callable[[str, nn.Module], Any] = lambda kind, network: network

    parameter_gain: ClassVar[float] = 1  # on the initial values of the layers that give σ and μ
    inter_heads: ClassVar[int | None] = None  # by default, one for each slice that is read

    def setup(self) -> None:
        # A module that is never called has no parameters.
        config = self.config
        width = config.slices[self.index]
        self.channel = self.swap("channel", ChannelContext(config))
        self.inter = self.swap("inter", InterContext(config, self.inter_heads))
        self.intra = self.swap("intra", IntraContext(config))
        self.local = self.swap("local", LocalContext(config))
        self.local_conv = Conv(2 * config.context_width, config.window)
        self.local_stack = StackedContext(config)
        self.parameters_anchor = self.swap("parameters", EntropyParameters(config, 2 * width, self.parameter_gain))
        self.parameters_nonanchor = self.swap("parameters", EntropyParameters(config, 2 * width, self.parameter_gain))
        self.lrp_anchor = self.swap("residual", ResidualPrediction(config, width))
        self.lrp_nonanchor = self.swap("residual", ResidualPrediction(config, width))

    def predict_anchors(self, hyper: Array, done: Sequence[Any]) -> tuple[list[Array], Prediction]:
        """Returns the contexts that both passes share (Φinter, Φch and Φh), and the anchors' σ and μ."""
        shared = [*self.from_slices(hyper, done), hyper]
        return shared, _split(self.parameters_anchor(join(*packed(shared, ANCHORS))))

    def predict_nonanchors(
        self, hyper: Array, done: Sequence[Any], shared: Sequence[Array], first: Prediction, rounded: Array
    ) -> tuple[Any, Prediction]:
        """Returns the slice's corrected anchors, and the non-anchors' σ and μ."""
        anchors = checkerboard.put(rounded, ANCHORS, hyper.shape[2])
        anchors = self._corrected(anchors, ANCHORS, self.lrp_anchor, hyper, done)
        contexts = [*self.from_anchors(hyper, anchors, done), *packed(shared, NONANCHORS)]
        return anchors, _split(self.parameters_nonanchor(join(*contexts)))

    def finish(
        self, hyper: Array, done: Sequence[Any], anchors: Any, second: Prediction, rounded: Array
    ) -> tuple[Array, Any]:
        """Returns the slice of ŷ, and what later slices read of it."""
        whole = checkerboard.put(rounded, NONANCHORS, hyper.shape[2], anchors)
        whole = self._corrected(whole, NONANCHORS, self.lrp_nonanchor, hyper, done)
        return whole, whole

    @nn.nowrap
    def from_slices(self, hyper: Array, done: Sequence[Array]) -> list[Array]:
        """Returns Φinter and Φch, at every position."""
        finished, previous = (join(*done), done[-1]) if done else (None, None)
        contexts = []
        if self.config.inter_context != "none":
            contexts.append(
                call_context(self.inter, hyper, finished if self.config.inter_context == "all" else previous)
            )
        if self.config.channel_context:
            contexts.append(call_context(self.channel, hyper, finished))
        return [context for context in contexts if context is not None]

    @nn.nowrap
    def from_anchors(self, hyper: Array, anchors: Array, done: Sequence[Array]) -> list[Array]:
        """Returns Φlc and Φintra, packed for the non-anchors."""
        local = self.config.local_context
        contexts = []
        if local in ("attention", "both"):
            contexts.append(call_context(self.local, hyper, anchors))
        if local in ("convolution", "both"):
            contexts.append(checkerboard.take(self.local_conv(anchors), NONANCHORS))
        if local == "stacked":
            contexts.append(checkerboard.take(self.local_stack(anchors), NONANCHORS))
        if self.config.intra_context:
            intra = call_context(self.intra, hyper, done[-1] if done else None, anchors)
            contexts.append(None if intra is None else checkerboard.take(intra, NONANCHORS))
        return [context for context in contexts if context is not None]

    @nn.nowrap
    def _corrected(self, value: Array, half: int, lrp: nn.Module, hyper: Array, done: Sequence[Array]) -> Array:
        """Adds the latent residual prediction on one half."""
        if not self.config.residual_prediction:
            return value
        known = join(hyper[..., -self.config.latent_channels :], *done, value)
        return value + checkerboard.keep(half_tanh(lrp(known)), half)


def _split(outputs: Array) -> Prediction:
    return Prediction(*jnp.split(outputs.astype(jnp.float32), 2, axis=-1))
