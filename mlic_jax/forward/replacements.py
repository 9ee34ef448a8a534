"""A user's networks in the places of the paper's.

Each stands in a wrapper, which builds it, checks the shape of its result and keeps its weights under the paper's name.
`parts.MLICPlusPlus` puts a wrapper in any place, and `register_transforms` in those of g_a and g_s.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from mlic_jax.engine.boxes import ceil_div
from mlic_jax.errors import MlicError
from mlic_jax.model.config import CELL, FAMILIES, HYPER_CELL, ModelConfig
from mlic_jax.model.entropy import call_context
from mlic_jax.model.families import PAPER
from mlic_jax.model.family import Family
from mlic_jax.model.transforms import ChannelGains

Kind = Callable[..., nn.Module]


def takes(kind: Any, argument: str) -> bool:
    """Returns whether a module class's `__call__` names that argument."""
    return argument in inspect.signature(kind.__call__).parameters


def if_taken(module: nn.Module, **offered: Any) -> dict[str, Any]:
    """Returns those of the arguments that the module's `__call__` names."""
    return {name: value for name, value in offered.items() if takes(type(module), name)}


class _Wrapper(nn.Module):
    place: str  # the field of `MLICPlusPlus` that names it
    kind: Kind
    config: ModelConfig

    built_as: ClassVar[str] = "kind(config)"

    def setup(self) -> None:
        try:
            network = self.build()
        except TypeError as error:
            raise MlicError(f"{self.label} is built as {self.built_as}: {error}") from error
        if not isinstance(network, nn.Module):
            raise MlicError(f"{self.label} must be a Linen class, and it made a {type(network).__name__}")
        self.users_network = network
        nn.share_scope(self, self.users_network)  # so that its weights stand directly under the paper's name

    @property
    def label(self) -> str:
        return f"`{self.place}`: {getattr(self.kind, '__name__', self.kind)}"

    @nn.nowrap
    def build(self) -> nn.Module:
        raise NotImplementedError

    @nn.nowrap
    def checked(self, x: Array, result: Any, *wanted: int, hint: str = "") -> Array:
        if (shape := getattr(result, "shape", type(result).__name__)) != (len(x), *wanted):
            raise MlicError(f"{self.label} turned {x.shape} into {shape}; expected {(len(x), *wanted)}{hint}")
        return result


class _Transform(_Wrapper):
    remat: bool = False
    stateless: bool = False  # as it must be outside a forward pass

    @nn.nowrap
    def build(self) -> nn.Module:
        return (nn.remat(self.kind) if self.remat else self.kind)(self.config)  # type: ignore[arg-type]

    @nn.nowrap
    def run(self, x: Array, train: bool, *wanted: int) -> Array:
        options = {} if self.stateless else if_taken(self.users_network, train=train)
        result = self.checked(x, self.users_network(x, **options), *wanted)
        if self.stateless and (others := self.variables.keys() - {"params", "intermediates"}):
            raise MlicError(f"{self.label} holds {min(others)!r}; transforms may hold only params")
        return result


class _Scaled(_Transform):
    """g_a or g_s. A variable-rate model scales y outside them."""

    def setup(self) -> None:
        super().setup()
        if self.config.variable_rate:
            self.gains = ChannelGains()


class _Analysis(_Scaled):
    def __call__(self, x: Array, gain: Array, train: bool = False) -> Array:
        y = self.run(x, train, ceil_div(x.shape[1], CELL), ceil_div(x.shape[2], CELL), self.config.latent_channels)
        return (y * self.gains(gain, y.shape[-1]) if self.config.variable_rate else y).astype(jnp.float32)


class _Synthesis(_Scaled):
    def __call__(self, y_hat: Array, gain: Array, train: bool = False) -> Array:
        x = y_hat / self.gains(gain, y_hat.shape[-1]) if self.config.variable_rate else y_hat
        return self.run(x, train, x.shape[1] * CELL, x.shape[2] * CELL, 3).astype(jnp.float32)


class _HyperAnalysis(_Transform):
    def __call__(self, y: Array, train: bool = False) -> Array:
        z = self.run(y, train, y.shape[1] // HYPER_CELL, y.shape[2] // HYPER_CELL, self.config.channels)
        return z.astype(jnp.float32)


class _HyperSynthesis(_Transform):
    def __call__(self, z_hat: Array, train: bool = False) -> Array:
        height, width = (side * HYPER_CELL for side in z_hat.shape[1:3])
        return self.run(z_hat, train, height, width, self.config.hyper_channels)


class _InSlice(_Wrapper):
    train: bool = False
    options: tuple[tuple[str, Any], ...] = ()  # for its constructor


class _Context(_InSlice):
    @nn.nowrap
    def build(self) -> nn.Module:
        return self.kind(self.config, **dict(self.options))

    def __call__(self, *slices: Array | None, hyper: Array) -> Array | None:
        result = call_context(self.users_network, hyper, *slices, **if_taken(self.users_network, train=self.train))
        known = [each for each in slices if each is not None]
        if result is None and (len(known) < len(slices) or takes(type(self.users_network), "hyper")):
            return None
        height, width = hyper.shape[1:3]
        channels = (4 if self.place == "channel" else 2) * self.config.context_width
        if self.place == "local":
            hint = ", which is the non-anchors alone, as parts.take(x, parts.NONANCHORS) gives them"
            return self.checked(known[0], result, height, ceil_div(width, 2), channels, hint=hint)
        return self.checked(known[-1] if known else hyper, result, height, width, channels)


class _Head(_InSlice):
    """The entropy parameters or the residual prediction."""

    features: int = 0

    built_as: ClassVar[str] = "kind(config, features)"

    @nn.nowrap
    def build(self) -> nn.Module:
        return self.kind(self.config, self.features, **dict(self.options))

    def __call__(self, x: Array) -> Array:
        return self.checked(
            x, self.users_network(x, **if_taken(self.users_network, train=self.train)), *x.shape[1:3], self.features
        )


def swap_in(own: Mapping[str, Kind], config: ModelConfig, train: bool, place: str, papers: Any) -> nn.Module:
    """Returns the user's network for a place, or else the paper's. `own` holds the user's classes by their places."""
    if place not in own:
        return papers
    kind = own[place]
    options = []
    if isinstance(kind, type) and issubclass(kind, type(papers)):  # it is set up as the paper's, so its weights fit
        for name in ("heads", "gain"):
            if hasattr(papers, name) and getattr(kind, name) == getattr(type(papers), name):
                options.append((name, getattr(papers, name)))
    if place in ("parameters", "residual"):
        return _Head(place, kind, config, train, tuple(options), papers.features)
    return _Context(place, kind, config, train, tuple(options))


def with_transforms(family: Family, own: Mapping[str, Kind], stateless: bool = False) -> Family:
    """Returns the family with any of its four transforms that `own` names replaced."""

    def wrap(wrapper: type[_Transform], place: str, config: ModelConfig, remat: bool = False, **shared: Any) -> Any:
        return wrapper(place, own[place], config, remat, stateless)

    places = {
        "analysis": ("g_a", _Analysis),
        "synthesis": ("g_s", _Synthesis),
        "hyper_analysis": ("h_a", _HyperAnalysis),
        "hyper_synthesis": ("h_s", _HyperSynthesis),
    }
    changes: dict[str, Any] = {
        name: functools.partial(wrap, wrapper, place) for place, (name, wrapper) in places.items() if place in own
    }
    return dataclasses.replace(family, **changes)


def register_transforms(name: str, analysis: type[nn.Module], synthesis: type[nn.Module]) -> None:
    """Lets a config pick your own g_a and g_s, with `transforms = name`. MEM++ stays on its fast integer path.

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
    FAMILIES.add(name, with_transforms(PAPER, {"analysis": analysis, "synthesis": synthesis}, stateless=True))
