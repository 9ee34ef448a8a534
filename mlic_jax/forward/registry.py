"""Picture models that are one forward pass: their names, and the configs that pick and size them."""

import dataclasses
import difflib
import functools
import importlib
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, get_origin

import flax.errors
import flax.linen as nn
import jax
import numpy as np
from jax import Array

from mlic_jax.engine.boxes import LARGEST_TILE, round_up
from mlic_jax.errors import MlicError, first_line
from mlic_jax.forward.calls import quantize
from mlic_jax.model import schema
from mlic_jax.model.config import Params
from mlic_jax.model.mlic import MLIC
from mlic_jax.ops.convolution import extend

_BUILT_IN = {  # the module that registers each, which is imported on first use
    **dict.fromkeys(("bmshj2018-factorized", "bmshj2018-hyperprior"), "mlic_jax.baselines.bmshj2018"),
    **dict.fromkeys(("mbt2018-mean", "mbt2018"), "mlic_jax.baselines.mbt2018"),
    **dict.fromkeys(("cheng2020-anchor", "cheng2020-attn"), "mlic_jax.baselines.cheng2020"),
    "elic2022": "mlic_jax.baselines.elic2022",
    **dict.fromkeys(("hpcm-base", "hpcm-large"), "mlic_jax.baselines.hpcm2025"),
}
_OWN_KEYS = ("name", "parent", "lambdas", "metric")


class _Entry(NamedTuple):
    kind: type[nn.Module]
    multiple: int
    tile: int


_entries: dict[str, _Entry] = {}


def register_model(name: str, model: type[nn.Module], *, multiple: int = 64, tile: int = 2048) -> None:
    """Lets a config pick your own picture model with `model.name = name`, and set its fields beside that.

        mlic_jax.register_model("mine", Mine, multiple=64)
        mlic_jax.train("mlicpp_mse_3", "photos/", "runs/mine", settings={"model.name": "mine", "model.width": 96})
        data = mlic_jax.load("runs/mine").compress(image)

    Args:
        name: stored with the weights, which then load only once it is registered.
        model: a Linen module that holds only `params`. `__call__(x, code)` takes x [b, h, w, 3] in [0, 1] to x̂.
        multiple: what the sides of x must divide by. Pictures are extended to that by repeating their edge.
        tile: the longest side that is coded at once, which bounds the memory. Larger pictures are cut into tiles.
    """
    schema.require(isinstance(name, str) and name, "a model's name", "text", name)
    if not (isinstance(model, type) and issubclass(model, nn.Module)):
        raise MlicError(f"register_model takes a subclass of flax.linen.Module, not {model!r}")
    if _BUILT_IN.get(name, model.__module__) != model.__module__:
        raise MlicError(f"{name!r} is the name of a built-in model; choose another")
    if clashes := {"lambdas", "metric"} & {field.name for field in dataclasses.fields(model)}:
        raise MlicError(f"{model.__name__} has a field {min(clashes)!r}, which a config uses for training; rename it")
    schema.require(type(multiple) is int and 1 <= multiple <= 512, "multiple", "from 1 to 512", multiple)
    fits = type(tile) is int and max(128, multiple) <= tile <= LARGEST_TILE
    schema.require(fits, "tile", f"from {max(128, multiple)} to {LARGEST_TILE}", tile)
    _entries[name] = _Entry(model, multiple, tile - tile % multiple)


def _find(name: str) -> _Entry:
    """A name only ever picks from these tables: nothing that a file names is imported."""
    if name in _BUILT_IN:
        importlib.import_module(_BUILT_IN[name])
    if name not in _entries:
        known = f" (these are: {', '.join(names)})" if (names := sorted({*_BUILT_IN, *_entries})) else ""
        raise MlicError(
            f"the model {name!r} is not registered{known}. "
            "First import the module that calls register_model, or name it with --plugin"
        )
    return _entries[name]


def _is_plain(value: Any) -> bool:
    return (
        all(map(_is_plain, value)) if isinstance(value, list | tuple) else isinstance(value, int | float | str | None)
    )


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _is_table(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type | nn.Module)


def _defaults(kind: type[nn.Module]) -> dict[str, Any]:
    fields = (field for field in dataclasses.fields(kind) if field.name not in _OWN_KEYS and field.init)
    return {f.name: f.default if f.default_factory is dataclasses.MISSING else f.default_factory() for f in fields}


def _settable(kind: type[nn.Module]) -> dict[str, Any]:
    """The fields that a file can hold, with their defaults. Others, such as functions and dtypes, keep theirs."""
    return {k: v for k, v in _defaults(kind).items() if v is dataclasses.MISSING or _is_plain(v) or _is_table(v)}


def _converted(kind: type[nn.Module], key: str, value: Any) -> Any:
    default, hint = _settable(kind)[key], next(field.type for field in dataclasses.fields(kind) if field.name == key)
    if _is_table(default):
        changes = dataclasses.asdict(value) if _is_table(value) else value
        schema.require(isinstance(changes, Mapping), f"model.{key}", "a table", value)
        return schema.build(type(default), dataclasses.asdict(default) | dict(changes), f"model.{key}.")
    hint = {each.__name__: each for each in (bool, int, float, str)}.get(hint, hint) if isinstance(hint, str) else hint
    if hint in (bool, int, float, str) or get_origin(hint) is Literal:
        return None if value is default is None else schema.convert(hint, value, f"model.{key}")
    schema.require(_is_plain(value), f"model.{key}", "a number, text or a list of those", value)
    schema.require(isinstance(value, list | tuple) or not isinstance(default, tuple), f"model.{key}", "a list", value)
    return _frozen(value)


@dataclasses.dataclass(frozen=True)
class RegisteredConfig:
    """The `[model]` table of a registered model. It holds every field, so that a changed default changes no old run."""

    name: str
    fields: tuple[tuple[str, Any], ...]
    lambdas: tuple[float, ...]
    metric: str

    variable_rate: ClassVar[bool] = False
    derived: ClassVar[bool] = True
    lapped: ClassVar[bool] = False
    family: ClassVar[None] = None

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "RegisteredConfig":
        name = schema.convert(str, table["name"], "model.name")
        lambdas = schema.convert(tuple[float, ...], table.get("lambdas", [0.025]), "model.lambdas")
        schema.require(len(lambdas) == 1 and lambdas[0] > 0, "model.lambdas", "one positive λ for this model", lambdas)
        metric = schema.convert(Literal["mse", "ms-ssim"], table.get("metric", "mse"), "model.metric")
        fields = _settable(kind := _find(name).kind)
        for key in sorted(table.keys() - {*fields, "name", "lambdas", "metric"}):
            close = "".join(f"; did you mean 'model.{each}'?" for each in difflib.get_close_matches(key, fields, n=1))
            raise MlicError(f"unknown key 'model.{key}': {name!r} takes {', '.join(fields) or 'no settings'}{close}")
        fields = {key: _converted(kind, key, table[key]) if key in table else _frozen(v) for key, v in fields.items()}
        if missing := [key for key, value in fields.items() if value is dataclasses.MISSING]:
            raise MlicError(f"model.{missing[0]} must be set: {kind.__name__} has no default for it")
        return cls(name, tuple(fields.items()), lambdas, metric)

    @classmethod
    def of(cls, model: Any) -> "RegisteredConfig":
        if not isinstance(model, nn.Module) or isinstance(model, MLIC):
            raise MlicError(f"the config must be a ModelConfig or a registered model, not {type(model).__name__}")
        name = next((name for name, entry in reversed(_entries.items()) if entry.kind is type(model)), None)
        if name is None:
            raise MlicError(f"{type(model).__name__} is not registered; call mlic_jax.register_model first")
        settable = _settable(type(model))
        for key, default in _defaults(type(model)).items():
            if key not in settable and getattr(model, key) != default:
                raise MlicError(f"the field {key!r} cannot be stored, so it must keep its default")
        return cls.from_table({"name": name} | {key: getattr(model, key) for key in settable})

    def to_table(self) -> dict[str, Any]:
        fields = {key: dataclasses.asdict(value) if _is_table(value) else value for key, value in self.fields}
        return {"name": self.name, "lambdas": self.lambdas, "metric": self.metric} | fields

    def identity(self, unread: bool = False) -> dict[str, Any]:
        return {"name": self.name}  # not its fields, which its author may add to

    def describe(self) -> str:
        return ", ".join([self.name, *(f"{key} = {value}" for key, value in self.fields if key != "config")])

    def param_shapes(self) -> Params:
        return _traced_shapes(self, tuple(self.entry))

    def initial_params(self, key: Array) -> Params:
        return jax.jit(self.init)(key)

    @property
    def entry(self) -> _Entry:
        return _find(self.name)

    @property
    def module(self) -> nn.Module:
        return self.entry.kind(**dict(self.fields))

    @property
    def multiple(self) -> int:
        return self.entry.multiple

    @property
    def tile(self) -> int:
        return self.entry.tile

    def lambda_at(self, quality: Any) -> float:
        return self.lambdas[0]

    def forward(self, params: Params, x: Array, code: Any) -> Array:
        """On pictures of any size."""
        whole = extend(x, self.multiple)
        try:
            x_hat: Any = self.module.apply({"params": params}, whole, code)
        except flax.errors.InvalidRngError as error:
            raise MlicError(
                f"the model {self.name!r} gets no random keys, so remove its dropout: {first_line(error)}"
            ) from None
        if (shape := getattr(x_hat, "shape", type(x_hat).__name__)) != whole.shape:
            raise MlicError(
                f"the model {self.name!r} turned {whole.shape} into {shape}; it must return x̂ at that shape"
            )
        return x_hat[:, : x.shape[1], : x.shape[2]].astype(np.float32)

    def init(self, key: Array) -> Params:
        side = round_up(64, self.multiple)
        variables = self.module.init(key, jax.numpy.zeros((1, side, side, 3), np.float32), quantize)
        if others := variables.keys() - {"params", "intermediates"}:
            raise MlicError(
                f"the model {self.name!r} holds {min(others)!r}, and may hold only params: use GroupNorm for BatchNorm"
            )
        return variables.get("params", {})


@functools.lru_cache(maxsize=16)
def _traced_shapes(config: RegisteredConfig, entry: tuple) -> Params:
    """The entry is part of the key, as a name may be registered again."""
    return jax.eval_shape(lambda: config.init(jax.random.key(0)))
