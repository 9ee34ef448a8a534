"""MLIC++ as a forward pass, in which any network can be replaced. The parts are the paper's model's own modules.

docs/model.md lists each part with its arguments and shapes.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from mlic_jax import distributions as d
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls, replacements
from mlic_jax.forward.replacements import Kind, if_taken
from mlic_jax.model.config import DEFAULT_QUALITY, HYPER_CELL, ModelConfig
from mlic_jax.model.contexts import ChannelContext, DepthRB, Embedding, InterContext, IntraContext, LocalContext
from mlic_jax.model.entropy import EntropyParameters, Prediction, ResidualPrediction, SliceModel, join, rebuild
from mlic_jax.model.families import family_of
from mlic_jax.model.layers import Conv
from mlic_jax.model.priors import LOGISTIC_SLOPE, LOWEST_SCALE
from mlic_jax.model.transforms import Analysis, HyperAnalysis, HyperSynthesis, Synthesis
from mlic_jax.ops.checkerboard import ANCHORS, NONANCHORS, put, take
from mlic_jax.ops.convolution import extend

__all__ = [
    "ANCHORS", "NONANCHORS", "Analysis", "ChannelContext", "DepthRB", "Embedding", "EntropyParameters",
    "HyperAnalysis", "HyperSynthesis", "InterContext", "IntraContext", "LocalContext", "MLICPlusPlus",
    "ResidualPrediction", "Slices", "Synthesis", "put", "take",
]  # fmt: skip
Context = Callable[..., nn.Module]
ONE_RATE = "this model has one fixed rate, so it takes no lmbda; for every rate, set config.lambdas to two λ"
ONLY_ROUNDS = (
    "this config has a trellis, and a registered model can only round, so it would not be that model. Start from "
    "one that rounds, such as embedded-1; or set trellis = 0, and train the weights to rounding"
)


class _Added(nn.Module):
    """A user's context, projected onto Φh. The projection starts at zero, so a trained model starts as it was."""

    context: Context

    @nn.compact
    def __call__(self, hyper: Array, known: Array) -> Array:
        return hyper + Conv(hyper.shape[-1], 1, gain=0, name="projection")(self.context(name="context")(known, hyper))


@dataclasses.dataclass
class _WithContext:
    """A `SliceModel`, with one more context in each pass that has something to read."""

    model: SliceModel
    first: _Added
    second: _Added
    finished: list[Array]  # all slices share it

    def predict_anchors(self, hyper: Array, done: Sequence[Any]) -> tuple[list[Array], Prediction]:
        return self.model.predict_anchors(self.first(hyper, join(*self.finished)) if done else hyper, done)

    def predict_nonanchors(
        self, hyper: Array, done: Sequence[Any], shared: Sequence[Array], first: Prediction, rounded: Array
    ) -> tuple[Any, Prediction]:
        known = join(*self.finished, put(rounded, ANCHORS, hyper.shape[2]))
        return self.model.predict_nonanchors(
            hyper, done, [*shared[:-1], self.second(shared[-1], known)], first, rounded
        )

    def finish(self, *arguments: Any) -> tuple[Array, Any]:
        finished, left = self.model.finish(*arguments)
        self.finished.append(finished)
        return finished, left


class Slices(nn.Module):
    """MEM++ on y [b, h, w, M], given Φh [b, h, w, 2M]. Its weights are a whole model's `params["mem"]`.

    `own` holds the classes that replace the paper's, by the names of `MLICPlusPlus`'s fields.

    `context` adds a fifth context. Each pass but the first makes one, and calls it with all that is known of ŷ, and
    with Φh: `context()(known, hyper)` gives [b, h, w, any]. `known` is the finished slices, and in a second pass then
    the slice's anchors, with zeros between them.
    """

    config: ModelConfig
    context: Context | None = None
    own: Mapping[str, Kind] = dataclasses.field(default_factory=dict)

    @nn.compact
    def __call__(self, y: Array, hyper: Array, code: Any, train: bool = False) -> Array:
        config = self.config
        if config.trellis and not self.is_initializing() and not calls.reading.get():
            raise MlicError(ONLY_ROUNDS)
        swap = functools.partial(replacements.swap_in, self.own, config, train)
        if "local" in self.own and config.local_context in ("convolution", "stacked"):
            config = dataclasses.replace(config, local_context="attention")  # which is the one that is swapped
        models: list[Any] = [
            family_of(config).slice(config, i, swap, name=f"slices_{i}") for i in range(len(config.slices))
        ]
        if self.context:
            finished: list[Array] = []
            added = ([_Added(self.context, name=f"own_{i}_{n}") for n in (0, 1)] for i in range(len(models)))
            models = [_WithContext(model, one, two, finished) for model, (one, two) in zip(models, added, strict=True)]

        def quantize(index: int, half: int, prediction: Prediction) -> Array:
            mean, scale = prediction.mean, d.at_least(prediction.scale, LOWEST_SCALE)
            distribution = (
                d.Normal(mean, scale) if config.distribution == "normal" else d.Logistic(mean, scale / LOGISTIC_SLOPE)
            )
            inside = take(jnp.ones((1, *y.shape[1:3], 1), bool), half)  # an odd width gains a column
            return code(take(y[..., config.channels_of(index)], half), distribution, inside)

        return join(*rebuild(models, hyper, quantize)[0])


class MLICPlusPlus(nn.Module):
    """`MLIC` as a forward pass, with the same weights. Each network is a field, whose default is the config's own.

        class Mine(MLICPlusPlus):
            local: type = MyLocal

        mlic_jax.register_model("mine", Mine, multiple=16)

    A class of yours is built and called as the part that it replaces is, and gives the same shape. It is passed
    `train` if its `__call__` names that. A context that names `hyper` is passed Φh. It is then also asked in the first
    slice, with None for the slices that do not exist yet, and it may answer None.
    """

    config: ModelConfig = ModelConfig()
    context: Context | None = None  # as in `Slices`

    analysis: Kind = Analysis
    synthesis: Kind = Synthesis
    hyper_analysis: Kind = HyperAnalysis
    hyper_synthesis: Kind = HyperSynthesis
    channel: Kind = ChannelContext
    local: Kind = LocalContext
    intra: Kind = IntraContext
    inter: Kind = InterContext
    parameters: Kind = EntropyParameters
    residual: Kind = ResidualPrediction

    def setup(self) -> None:
        config, own = self.config, replaced(self)
        _check_replacements(self)
        family = replacements.with_transforms(family_of(config), own)
        for name, build in family.shared.items():
            setattr(self, name, build(config))
        shared = {name: getattr(self, name) for name in family.shared}
        self.g_a, self.g_s = (build(config, **shared) for build in (family.g_a, family.g_s))
        self.h_a, self.h_s = family.h_a(config), family.h_s(config)
        self.prior, self.mem = d.Factorized(config.channels), Slices(config, self.context, own)

    def __call__(self, x: Array, code: Any, lmbda: Any = None, train: bool | None = None) -> Array:
        """Takes x [b, h, w, 3] to x̂. If the config has two `lambdas`, λ [b] picks the rate; quality 4 by default."""
        run_mode = calls.run_mode.get()
        train = run_mode.train if train is None else train

        def run(network: nn.Module, *inputs: Any) -> Array:
            return network(*inputs, **if_taken(network, train=train))

        gain = _gain(self.config, None if run_mode.fixed_rate else lmbda)
        y = run(self.g_a, jnp.asarray(x), gain)
        z_hat = code(run(self.h_a, extend(y, HYPER_CELL)), self.prior)
        hyper = run(self.h_s, z_hat)[:, : y.shape[1], : y.shape[2]]
        return run(self.g_s, run(self.mem, y, hyper, code), gain)


_PAPERS = {
    field.name: field.default
    for field in dataclasses.fields(MLICPlusPlus)
    if field.name not in ("config", "context", "name", "parent")
}


def replaced(model: Any) -> dict[str, Kind]:
    """Returns the networks of a `MLICPlusPlus`, or of a subclass, that are not the paper's."""
    return {place: getattr(model, place) for place, papers in _PAPERS.items() if getattr(model, place) is not papers}


def _check_replacements(model: MLICPlusPlus) -> None:
    """Refuses a replacement that would never run."""
    config, kind = model.config, type(model)
    for field in dataclasses.fields(kind):
        if field.name in _PAPERS and getattr(kind, field.name, field.default) is not field.default:
            raise MlicError(
                f"{kind.__name__}.{field.name} needs a type annotation to be a field; write `{field.name}: type = …`"
            )
    subclasses = kind.__mro__[: kind.__mro__.index(MLICPlusPlus)]
    if not any({"setup", "__call__"} & vars(each).keys() for each in subclasses):  # so nothing reads another field
        for field in dataclasses.fields(kind):
            is_network = isinstance(field.default, type) and issubclass(field.default, nn.Module)
            if is_network and field.name not in ("context", *_PAPERS):
                raise MlicError(f"{kind.__name__}.{field.name} replaces nothing. The networks are {', '.join(_PAPERS)}")
    switches = {place: f"{place}_context" for place in ("channel", "local", "intra", "inter")}
    for place, key in (switches | {"residual": "residual_prediction"}).items():
        if place in replaced(model) and getattr(config, key) in (False, "none"):
            raise MlicError(f"`{place}` is replaced, and would never run, since config.{key} turns it off")


def _gain(config: ModelConfig, lmbda: Any) -> Array:
    if lmbda is None:
        return jnp.ones((1, 1, 1, 1), jnp.float32)
    if not config.variable_rate:
        raise MlicError(ONE_RATE)
    return jnp.sqrt(jnp.asarray(lmbda, jnp.float32) / config.lambda_at(DEFAULT_QUALITY)).reshape(-1, 1, 1, 1)
