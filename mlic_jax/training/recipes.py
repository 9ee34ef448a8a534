"""Reads a run's settings from a recipe or a TOML file, and the changes to them."""

import codecs
import dataclasses
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mlic_jax.engine.boxes import round_up
from mlic_jax.errors import MlicError
from mlic_jax.forward.example import Example
from mlic_jax.model import schema
from mlic_jax.training.adversary import Adversary
from mlic_jax.training.models import trainable
from mlic_jax.training.process import announce
from mlic_jax.training.settings import TrainConfig, rate_is_a_factor
from mlic_jax.weights import configs
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import flatten

# A wheel carries configs/ inside the package. A checkout has it at the top.
_PACKAGE = Path(__file__).parents[1]
RECIPES = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_EMBEDDED = "embedded"  # its subfolder, for the recipes that made the embedded weights
_SUMS = ("distortion", "optimizer_options")  # tables that are one value: a later one replaces an earlier one


def _ineffective_keys(config: TrainConfig) -> Iterator[tuple[str, str, str]]:
    """Yields each key whose value can have no effect, with the key that makes it so, and the reason."""
    model: Any = config.model
    if config.qualities != TrainConfig.qualities and not model.variable_rate:
        yield "qualities", "model.lambdas", "the model has one λ"
    if config.rotation_rate != 1 and not model.lapped:
        yield "rotation_rate", "model.transforms", "the model has no lapped filter bank"
    if config.late_crop_step and not config.late_crop:
        yield "late_crop_step", "late_crop", "late_crop is 0"
    if config.profile and config.profile[0] > config.steps:
        yield "profile", "steps", "the run ends before it"
    for key, value in vars(config.adversary).items():
        if value != getattr(Adversary, key) and not config.adversary.weight:
            yield f"adversary.{key}", "adversary.weight", "adversary.weight is 0"
    yield from trainable(config).ineffective_keys()


def read_config(
    name: str | os.PathLike[str],
    overrides: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    example: Example | None = None,
) -> TrainConfig:
    """Reads a TOML file, or a recipe by name. `example` is that of the dataset, if the run trains on one.

    `overrides` are `key=value`, where a value is TOML or bare text. `settings` hold values as they are. A key of
    either may be dotted. A key that can have no effect is refused, unless a later setting has switched it off.
    """
    table: dict[str, Any] = {}
    places: dict[str, int] = {}  # for each key, which file or change set it last
    files = _read_tables(_find(os.fspath(name), Path()), ())
    for place, each in enumerate(files):
        table = _merge(table, each, _SUMS)
        places |= dict.fromkeys(_dotted(each), place)
    for key, value in [*map(_parse, overrides), *(settings or {}).items()]:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        for part in reversed(str(key).split(".")):
            value = {part: value}
        table = _merge(table, value, () if "." in str(key) else _SUMS)
        places |= dict.fromkeys(_dotted(value), len(files))
    if rate_is_a_factor(table.get("optimizer")) and places.get("learning_rate", 0) < places["optimizer"]:
        table.pop("learning_rate", None)  # it was meant for the optimiser that this one replaces
    if example:
        changed = [key for key, place in places.items() if place == len(files)]
        config = _for_a_dataset(table, changed, example)
    else:
        config = TrainConfig.from_table(table)
    if config.adversary.weight and config.adversary.start >= config.steps:
        raise MlicError(
            f"the adversary would have no effect, since the run's {config.steps} steps end before adversary.start = "
            f"{config.adversary.start}; lower that, or set adversary.weight = 0"
        )
    for key, cause, reason in _ineffective_keys(config):
        if key in places and places[key] >= places.get(cause, 0):
            raise MlicError(f"{key} would have no effect, since {reason}; remove it")
    return config


def _for_a_dataset(table: dict[str, Any], changed: Sequence[str], example: Example) -> TrainConfig:
    """Returns the config for a dataset.

    Examples are taken whole. So a recipe's keys for crops are dropped, and the caller's are refused.
    """
    uncropped = {"late_crop": 0, "late_crop_step": 0, "flips": False, "jpeg_short_side": []}
    for key in changed:
        says_their_size = key == "crop" and example.shape[:2] == (table[key], table[key])
        if key in ("crop", *uncropped) and table[key] and not says_their_size:
            raise MlicError(f"{key} would have no effect, since a dataset's examples are taken whole; remove it")
    model: Any = configs.from_table(table.get("model", {}))
    config = TrainConfig.from_table(
        table | uncropped | {"crop": round_up(TrainConfig.crop, architecture_of(model).multiple)}
    )
    architecture_of(model).check_examples(example)
    if len(example.shape) != 3:
        wanted = f"takes arrays [height, width, channels], and this dataset has {example.describe()}"
        if any(name == "ms-ssim" for name, _, _ in config.terms()):
            raise MlicError(f"ms-ssim {wanted}")
        if config.adversary.weight and config.adversary.name == "patch":
            raise MlicError(f"the patch discriminator {wanted}")
    if example.given_leaves and not model.adapter.takes("given"):
        announce(f"mlic: warning: `given` is not used, as the model {model.name!r} has no such argument")
        example = Example(example.shape)
    return dataclasses.replace(config, example=example, model=architecture_of(model).for_examples(example))


def _parse(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals:
        raise MlicError(f"--set takes key=value, not {override!r}")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key, text


def _dotted(table: dict[str, Any]) -> list[str]:
    return [name.replace("/", ".") for name in flatten(table)]


def recipes() -> dict[str, Path]:
    """Returns the recipes by name: the paper's, then the others, and last those that made the embedded weights."""

    def place(path: Path) -> tuple[bool, bool, bool, str]:
        is_papers = path.stem.startswith(("mlic", "ablation", "vanilla"))
        return path.parent.name == _EMBEDDED, not is_papers, not path.stem.startswith("mlicpp"), path.stem

    return {path.stem: path for path in sorted(RECIPES.rglob("*.toml"), key=place)}


def _find(name: str, folder: Path) -> Path:
    """Returns the file of that name in `folder`, or else the recipe."""
    path = folder / Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path
    # A stored config may extend "configs/tiny.toml", so a path into configs/ reaches its subfolder too.
    if path.parent.name == "configs" and (within := path.parent / _EMBEDDED / path.name).is_file():
        return within
    if recipe := recipes().get(name.removesuffix(".toml")):
        return recipe
    raise MlicError(f"{path}: no such config file or recipe. The recipes are {', '.join(recipes())}")


def _read_tables(path: Path, children: tuple[Path, ...]) -> list[dict[str, Any]]:
    """Returns the tables that a file extends, and then its own."""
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
        return [table]
    parent = table.pop("extends")
    schema.require(isinstance(parent, str), "extends", "a file name or a recipe", parent)
    return [*_read_tables(_find(parent, path.parent), (*children, path.resolve())), table]


def _merge(base: Any, changes: Any, replaced: Sequence[str] = ()) -> Any:
    if isinstance(base, dict) and isinstance(changes, dict):
        return base | {
            key: value if key in replaced else _merge(base.get(key), value) for key, value in changes.items()
        }
    return changes
