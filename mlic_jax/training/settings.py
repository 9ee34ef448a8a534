"""A training run's settings. The defaults are the paper's recipe."""

import dataclasses
import inspect
import itertools
from collections.abc import Mapping
from typing import Any, Literal

import optax

from mlic_jax.errors import MlicError
from mlic_jax.forward.example import Example
from mlic_jax.model import schema
from mlic_jax.model.config import HIGHEST_QUALITY, LOWEST_QUALITY, TRAINED_QUALITIES, ModelConfig
from mlic_jax.ssim import MS_SSIM_MIN_SIDE
from mlic_jax.training import distortions
from mlic_jax.training.adversary import Adversary
from mlic_jax.training.distortions import DISTORTIONS, Distortion
from mlic_jax.weights import configs
from mlic_jax.weights.architectures import Architecture, architecture_of

_NO_KEYS = {"example", "accumulate_is_set"}


@dataclasses.dataclass(frozen=True)
class TrainConfig:
    """docs/training.md describes each key."""

    model: configs.Config = dataclasses.field(default_factory=ModelConfig)
    init: str = ""
    seed: int = 0
    steps: int = 2_000_000

    batch_size: int = 32
    crop: int = 256
    late_crop: int = 0
    late_crop_step: int = 0
    jpeg_short_side: tuple[int, ...] = (512, 584)
    flips: bool = False
    threads: int = 0

    optimizer: str | optax.GradientTransformation = "adam"
    optimizer_options: tuple[tuple[str, Any], ...] = ()
    learning_rate: float = 1e-4
    rotation_rate: float = 1.0
    warmup: int = 0
    schedule: Literal["cosine"] | tuple[tuple[int, float], ...] = ()
    clip: float = 1.0
    average: float = 0.999
    fit_scales_to: Literal["noise", "symbols"] = "noise"
    max_skipped: int = 20

    dtype: Literal["float32", "bfloat16"] = "float32"
    remat: bool = False
    accumulate: int = 1

    checkpoint_every: int = 5000
    log_every: int = 100
    validation: str = ""
    validate_every: int = 5000

    freeze: tuple[str, ...] = ()
    precision: Literal["default", "high", "highest"] = "high"
    keep_every: int = 0
    profile: tuple[int, ...] = ()
    compile_cache: str = ""
    distortion: str | tuple[tuple[str, float], ...] | Distortion = ""
    adversary: Adversary = dataclasses.field(default_factory=Adversary)
    decodable: bool = True
    deterministic: bool = False
    qualities: tuple[float, ...] = tuple(map(float, TRAINED_QUALITIES))

    # A config file cannot set these two.
    example: Example | None = None  # of the dataset, if it trains on one in place of crops
    accumulate_is_set: bool = dataclasses.field(default=False, compare=False)  # so a batch is not split further

    def __post_init__(self) -> None:
        def check(key: str, holds: object, rule: str) -> None:
            schema.require(holds, key, rule, getattr(self, key))

        for key, convert in _CONVERTERS.items():
            object.__setattr__(self, key, convert(getattr(self, key)))
        counts = ("steps", "batch_size", "accumulate", "max_skipped", "checkpoint_every", "log_every", "validate_every")
        for key in (*counts, "crop", "learning_rate", "clip"):
            check(key, 0 < getattr(self, key) < 2**31, "positive and below 2³¹")
        for key in ("seed", "late_crop", "late_crop_step", "threads", "warmup", "rotation_rate", "keep_every"):
            check(key, 0 <= getattr(self, key) < 2**31, "0 or more, and below 2³¹")
        for key in ("crop", "late_crop") if self.late_crop else ("crop",):
            check(
                key, getattr(self, key) % self.architecture.multiple == 0, f"a multiple of {self.architecture.multiple}"
            )
            fits = "ms-ssim" not in self._weights() or getattr(self, key) >= MS_SSIM_MIN_SIDE
            check(key, fits, f"at least {MS_SSIM_MIN_SIDE} for the five scales of MS-SSIM")
        check("average", 0 <= self.average < 1, "from 0 to below 1")
        sides = self.jpeg_short_side
        check("jpeg_short_side", not sides or (len(sides) == 2 and 0 < sides[0] <= sides[1]), "[least, most] or []")
        traced = self.profile
        check(
            "profile", not traced or (len(traced) == 2 and 0 < traced[0] <= traced[1]), "[first step, last step] or []"
        )
        levels = self.qualities
        within = len(levels) > 1 and min(levels) >= LOWEST_QUALITY and max(levels) <= HIGHEST_QUALITY
        check("qualities", within and list(levels) == sorted(levels), "two or more rising qualities from 0 to 10")
        check("batch_size", self.batch_size % self.accumulate == 0, f"divisible by accumulate ({self.accumulate})")
        if not isinstance(self.model, ModelConfig):
            rule = "false for a registered model: use nn.remat in it, or model.remat for a copy of model/"
            check("remat", not self.remat, rule)
            check("fit_scales_to", self.fit_scales_to == "noise", '"noise" for a registered model')

    @property
    def architecture(self) -> Architecture:
        return architecture_of(self.model)

    @classmethod
    def from_table(cls, table: Any) -> "TrainConfig":
        schema.require(isinstance(table, Mapping), "the config", "a table", table)
        for key in table.keys() & _NO_KEYS:
            raise MlicError(f"unknown key {key!r}")
        ready = {key: value for key, value in table.items() if key in _CONVERTERS}
        rest = {key: value for key, value in table.items() if key not in ("model", *ready)}
        if rate_is_a_factor(table.get("optimizer")):
            rest.setdefault("learning_rate", 1.0)
        model = configs.from_table(table.get("model", {}))
        return schema.build(cls, rest, model=model, accumulate_is_set="accumulate" in table, **ready)

    def to_table(self) -> dict[str, Any]:
        """Returns the settings for JSON. A function or an optimiser object leaves only a name."""
        keys = (field.name for field in dataclasses.fields(self) if field.name not in _NO_KEYS)
        return {key: getattr(self, key) for key in keys} | {
            "model": self.architecture.to_table(),
            "optimizer": self.optimizer if isinstance(self.optimizer, str) else "an object",
            "optimizer_options": dict(self.optimizer_options),
            "distortion": self._weights() if isinstance(self.distortion, tuple) else self._name(),
            "adversary": dataclasses.asdict(self.adversary),
        }

    def terms(self) -> list[tuple[str, float, Distortion]]:
        """Returns the name, weight and function of each term of the distortion."""
        if callable(self.distortion):
            return [(self._name(), 1.0, self.distortion)]
        return [(name, weight, DISTORTIONS[name]) for name, weight in self._weights().items()]

    def _weights(self) -> dict[str, float]:
        return dict(self.distortion) if isinstance(self.distortion, tuple) else {self._name() or self.model.metric: 1.0}

    def _name(self) -> str:
        return distortions.name_of(self.distortion) if callable(self.distortion) else str(self.distortion)

    @property
    def first_shape(self) -> tuple[int, ...]:
        """The shape of x that a discriminator's weights are made for."""
        return self.example.shape if self.example else (self.crop, self.crop, 3)

    def example_at(self, step: int) -> Example:
        """Returns what the model is trained on after `step` finished steps."""
        return self.example or Example((self.crop_at(step), self.crop_at(step), 3))

    def examples_from(self, step: int) -> dict[int, Example]:
        """Returns what the model is trained on at each crop that a run reaches from `step` on."""
        return {self.crop_at(each): self.example_at(each) for each in (step, self.steps - 1)}

    def crop_at(self, step: int) -> int:
        """Returns the crop size after `step` finished steps."""
        return self.late_crop if self.late_crop and step >= self.late_crop_step else self.crop


def rate_is_a_factor(optimizer: Any) -> bool:
    """Returns whether this names an optimiser whose learning rate is 1 by default, as those that find their own step's
    is.
    """
    if not isinstance(optimizer, str) or not inspect.isfunction(factory := getattr(optax.contrib, optimizer, None)):
        return optimizer == "adadelta"  # whose default, None, stands for 1
    return getattr(inspect.signature(factory).parameters.get("learning_rate"), "default", None) == 1


def is_optimizer(value: Any) -> bool:
    """Returns whether it has `init` and `update`. Some of Optax's, such as `MultiSteps`, are of another class."""
    return not isinstance(value, type) and all(callable(getattr(value, name, None)) for name in ("init", "update"))


def _optimizer(value: Any) -> Any:
    if is_optimizer(value):
        return optax.GradientTransformation(value.init, value.update)
    schema.require(isinstance(value, str), "optimizer", 'the name of one of Optax\'s, such as "adamw"', value)
    return value


def _pairs(key: str, value: Any) -> list[tuple[str, Any]]:
    """Returns sorted pairs from a table, or from what a config holds already."""
    is_table = isinstance(value, Mapping) or (isinstance(value, tuple) and all(type(x) is tuple for x in value))
    schema.require(is_table, key, "a table", value)
    return sorted(dict(value).items())


def _options(value: Any) -> tuple[tuple[str, Any], ...]:
    def plain(key: str, option: Any) -> Any:
        if isinstance(option, list | tuple):
            return tuple(plain(key, each) for each in option)
        if isinstance(option, int | str | None):
            return option
        return schema.convert(float, option, f"optimizer_options.{key}")

    return tuple((key, plain(key, option)) for key, option in _pairs("optimizer_options", value))


def _schedule(value: Any) -> Any:
    if isinstance(value, str):
        schema.require(value == "cosine", "schedule", '"cosine", or a list of [step, factor]', value)
        return value
    points = schema.convert(tuple[tuple[int, float], ...], value, "schedule")
    rising = all(a[0] < b[0] for a, b in itertools.pairwise(points))
    schema.require(
        rising and all(min(point) >= 0 for point in points), "schedule", "[step, factor] by rising step", value
    )
    return points


def _distortion(value: Any) -> Any:
    """Converts the `distortion` key. A term of weight 0 is dropped."""
    if isinstance(value, str) or callable(value):
        return value
    weights = {name: schema.convert(float, each, f"distortion.{name}") for name, each in _pairs("distortion", value)}
    for name, weight in weights.items():
        schema.require(weight >= 0, f"distortion.{name}", "0 or more", weight)
    schema.require(any(weights.values()), "distortion", "a name, or a table with a positive weight", value)
    return tuple((name, weight) for name, weight in weights.items() if weight)


def _adversary(value: Any) -> Adversary:
    return value if isinstance(value, Adversary) else schema.build(Adversary, value, "adversary.")


_CONVERTERS = {  # for the keys that take values of several kinds
    "optimizer": _optimizer,
    "optimizer_options": _options,
    "schedule": _schedule,
    "distortion": _distortion,
    "adversary": _adversary,
}
OPTIMIZER_KEYS = {  # which an optimiser object replaces, with their defaults
    key: getattr(TrainConfig, key)
    for key in ("optimizer", "optimizer_options", "learning_rate", "rotation_rate", "warmup", "schedule")
}
