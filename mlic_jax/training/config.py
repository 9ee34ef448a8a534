"""A training run's settings, from TOML. The defaults are the paper's recipe."""

import codecs
import dataclasses
import itertools
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from mlic_jax.errors import MlicError
from mlic_jax.model import schema
from mlic_jax.model.config import HIGHEST_QUALITY, LOWEST_QUALITY, TRAINED_QUALITIES, ModelConfig
from mlic_jax.model.metrics import MS_SSIM_MIN_SIDE
from mlic_jax.weights import configs

# A wheel carries configs/ inside the package. A checkout has it at the top.
_PACKAGE = Path(__file__).parents[1]
RECIPES = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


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

    optimizer: Literal["adam", "muon"] = "adam"
    learning_rate: float = 1e-4
    rotation_rate: float = 1.0
    warmup: int = 0
    schedule: tuple[tuple[int, float], ...] = ()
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
    distortion: str = ""
    decodable: bool = True
    deterministic: bool = False
    qualities: tuple[float, ...] = tuple(map(float, TRAINED_QUALITIES))

    def __post_init__(self) -> None:
        def check(key: str, holds: object, rule: str) -> None:
            schema.require(holds, key, rule, getattr(self, key))

        counts = ("steps", "batch_size", "accumulate", "max_skipped", "checkpoint_every", "log_every", "validate_every")
        for key in (*counts, "crop", "learning_rate", "clip"):
            check(key, 0 < getattr(self, key) < 2**31, "positive and below 2³¹")
        for key in ("seed", "late_crop", "late_crop_step", "threads", "warmup", "rotation_rate", "keep_every"):
            check(key, 0 <= getattr(self, key) < 2**31, "0 or more, and below 2³¹")
        for key in ("crop", "late_crop") if self.late_crop else ("crop",):
            check(key, getattr(self, key) % self.model.multiple == 0, f"a multiple of {self.model.multiple}")
            fits = self.model.metric == "mse" or getattr(self, key) >= MS_SSIM_MIN_SIDE
            check(key, fits, f"at least {MS_SSIM_MIN_SIDE} for the five scales of MS-SSIM")
        check("average", 0 <= self.average < 1, "from 0 to below 1")
        sides = self.jpeg_short_side
        check("jpeg_short_side", not sides or (len(sides) == 2 and 0 < sides[0] <= sides[1]), "[least, most] or []")
        traced = self.profile
        check(
            "profile", not traced or (len(traced) == 2 and 0 < traced[0] <= traced[1]), "[first step, last step] or []"
        )
        rising = all(a[0] < b[0] for a, b in itertools.pairwise(self.schedule))
        check("schedule", rising and all(min(point) >= 0 for point in self.schedule), "[step, factor] by rising step")
        levels = self.qualities
        within = len(levels) > 1 and min(levels) >= LOWEST_QUALITY and max(levels) <= HIGHEST_QUALITY
        check("qualities", within and list(levels) == sorted(levels), "two or more rising qualities from 0 to 10")
        check("batch_size", self.batch_size % self.accumulate == 0, f"divisible by accumulate ({self.accumulate})")
        if not isinstance(self.model, ModelConfig):
            check("remat", not self.remat, "false for a registered model, which says for itself where to use nn.remat")
            check("fit_scales_to", self.fit_scales_to == "noise", '"noise" for a registered model')

    @classmethod
    def from_table(cls, table: Any) -> "TrainConfig":
        schema.require(isinstance(table, Mapping), "the config", "a table", table)
        rest = {key: value for key, value in table.items() if key != "model"}
        return schema.build(cls, rest, model=configs.from_table(table.get("model", {})))

    def to_table(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"model": self.model.to_table()}

    def crop_at(self, step: int) -> int:
        """The crop size after `step` finished steps."""
        return self.late_crop if self.late_crop and step >= self.late_crop_step else self.crop


def read_config(
    name: str | os.PathLike[str], overrides: Sequence[str] = (), settings: Mapping[str, Any] | None = None
) -> TrainConfig:
    """From a TOML file, or a recipe's name.

    `overrides` are `key=value`, where a value is TOML or bare text. `settings` hold values as they are. A key of
    either may be dotted.
    """
    table, changes = _read_table(_find(os.fspath(name), Path()), ()), []
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals:
            raise MlicError(f"--set takes key=value, not {override!r}")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        changes.append((key, value))
    for key, value in [*changes, *(settings or {}).items()]:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        for part in reversed(str(key).split(".")):
            value = {part: value}
        table = _merge(table, value)
    return TrainConfig.from_table(table)


def _find(name: str, folder: Path) -> Path:
    """A file in `folder`, or else the recipe of that name."""
    path, recipes = folder / Path(name).expanduser(), {path.stem: path for path in sorted(RECIPES.glob("*.toml"))}
    if path.exists() and not path.is_dir():
        return path
    if (bare := name.removesuffix(".toml")) in recipes:
        return recipes[bare]
    raise MlicError(f"{path}: no such config file or recipe. The recipes are {', '.join(recipes)}")


def _read_table(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in children:
        raise MlicError(f"{path} extends itself")
    data = path.read_bytes()
    try:
        utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        table = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise MlicError(f"{path} is not UTF-8 text (at byte {error.start}); save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise MlicError(f"{path} is not valid TOML: {error}") from None
    if not table:
        raise MlicError(f"{path} is empty: it has no settings")
    if "extends" not in table:
        return table
    parent = table.pop("extends")
    schema.require(isinstance(parent, str), "extends", "a file name or a recipe", parent)
    return _merge(_read_table(_find(parent, path.parent), (*children, path.resolve())), table)


def _merge(base: Any, changes: Any) -> Any:
    if isinstance(base, dict) and isinstance(changes, dict):
        return base | {key: _merge(base.get(key), value) for key, value in changes.items()}
    return changes
