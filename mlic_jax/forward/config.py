"""The config of a registered model: its `[model]` table, and the forward pass that this table picks and sizes."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import flax.errors
import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from mlic_jax.engine.boxes import round_up
from mlic_jax.errors import MlicError, first_line
from mlic_jax.forward import calls
from mlic_jax.forward.adapters import Adapter
from mlic_jax.forward.calls import quantize
from mlic_jax.forward.example import Example
from mlic_jax.forward.fields import frozen, is_table
from mlic_jax.forward.registry import MODELS, Entry
from mlic_jax.forward.variables import COLLECTIONS, as_weights, learned
from mlic_jax.model import schema
from mlic_jax.model.config import DEFAULT_QUALITY, Params, check_lambdas, lambda_at
from mlic_jax.ops.convolution import extend

_TRAINED_ON = "trained on"  # a key of the stored table, which no field can have


@dataclasses.dataclass(frozen=True)
class RegisteredConfig:
    """The `[model]` table of a registered model. It holds every field, so a changed default changes no old run."""

    name: str
    fields: tuple[tuple[str, Any], ...]
    lambdas: tuple[float, ...]
    metric: str
    trained_on: str = ""  # describes its examples, if it is not a model of pictures
    example: Example | None = None  # while it trains on a dataset. This is not stored

    lapped: ClassVar[bool] = False

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "RegisteredConfig":
        name = schema.convert(str, table["name"], "model.name")
        lambdas = schema.convert(tuple[float, ...], table.get("lambdas", [0.025]), "model.lambdas")
        check_lambdas(lambdas)
        adapter = MODELS[name].adapter
        rule = f"one positive λ, since {adapter.model.__name__}.__call__ takes no `lmbda`"
        schema.require(len(lambdas) == 1 or adapter.takes("lmbda"), "model.lambdas", rule, lambdas)
        metric = schema.convert(Literal["mse", "ms-ssim"], table.get("metric", "mse"), "model.metric")
        trained_on = schema.convert(str, table.get(_TRAINED_ON, ""), f"model.{_TRAINED_ON}")
        fields = {key: field for key, field in adapter.fields().items() if field.settable}
        for key in sorted(table.keys() - {*fields, "name", "lambdas", "metric", _TRAINED_ON}):
            close = schema.suggestion(key, fields, "model.")
            raise MlicError(f"unknown key 'model.{key}': {name!r} takes {', '.join(fields) or 'no settings'}{close}")
        values = {
            key: field.converted(f"model.{key}", table[key]) if key in table else frozen(field.default)
            for key, field in fields.items()
        }
        if missing := [key for key, value in values.items() if value is dataclasses.MISSING]:
            raise MlicError(f"model.{missing[0]} must be set: {adapter.model.__name__} has no default for it")
        return cls(name, tuple(values.items()), lambdas, metric, trained_on)

    @classmethod
    def of(cls, model: Any) -> "RegisteredConfig":
        """Returns the config of an instance of a registered class."""
        if remembered := getattr(model, calls.TRAINED_AS, None):
            return remembered
        for name, entry in reversed(MODELS.entries.items()):
            if entry.adapter.made(model):
                table = {"name": name} | entry.adapter.settings_of(model)
                if entry.adapter.holds_lambdas:
                    table |= {"lambdas": model.config.lambdas, "metric": model.config.metric}
                config = cls.from_table(table)
                x = Example((round_up(64, config.multiple),) * 2 + (3,)).batch(1)[0]
                entry.adapter.check_rebuilt(model, config.module, x, config._arguments(1, None, False, None))
                return config
        if any(base.__module__.startswith("flax.") for base in type(model).__mro__) and callable(model):
            raise MlicError(
                f"the class {type(model).__module__}.{type(model).__name__} is not registered; "
                "call mlic_jax.register_model first, or for MLIC++ itself pass its ModelConfig"
            )
        raise MlicError(f"the config must be a ModelConfig or a registered model, not {type(model).__name__}")

    def to_table(self) -> dict[str, Any]:
        fields = {key: dataclasses.asdict(value) if is_table(value) else value for key, value in self.fields}
        fields |= {_TRAINED_ON: self.trained_on} if self.trained_on else {}
        return {"name": self.name, "lambdas": self.lambdas, "metric": self.metric} | fields

    def for_examples(self, example: Example) -> "RegisteredConfig":
        """Returns the config to train on such examples. It is still for pictures if the same weights take those."""
        config = dataclasses.replace(self, example=example, trained_on="")
        if example.is_picture:
            shapes = config.param_shapes()
            try:
                if shapes == dataclasses.replace(config, example=None).param_shapes():
                    return config
            except Exception:  # a model for one size fails in any way at another
                pass
        return dataclasses.replace(config, trained_on=example.describe())

    def require_pictures(self) -> None:
        if self.trained_on:
            raise MlicError(
                f"the model {self.name!r} is not for pictures: it was trained on {self.trained_on}. "
                "Read it with mlic_jax.read_weights, and code with mlic_jax.DerivedCodec"
            )

    def param_shapes(self) -> Params:
        if self.example is None:
            self.require_pictures()
        return jax.eval_shape(_as_stored, _variable_shapes(self, self.entry))

    @property
    def entry(self) -> Entry:
        return MODELS[self.name]

    @property
    def adapter(self) -> Adapter:
        return self.entry.adapter

    @property
    def settings(self) -> dict[str, Any]:
        """What the class is built with. Two λ take the place of those in a config of MLIC++."""
        settings = dict(self.fields)
        if self.adapter.holds_lambdas and self.variable_rate:
            settings["config"] = dataclasses.replace(settings["config"], lambdas=self.lambdas)
        return settings

    @property
    def module(self) -> nn.Module:
        return self.adapter.module(self.settings)

    @property
    def multiple(self) -> int:
        return self.entry.multiple

    @property
    def tile(self) -> int:
        return self.entry.tile

    @property
    def variable_rate(self) -> bool:
        return len(self.lambdas) == 2

    def lambda_at(self, quality: Any) -> Any:
        return lambda_at(self.lambdas, quality)

    def variables(self, params: Params) -> dict[str, Any]:
        """Returns the weights as `module.apply` takes them."""
        variables = {"params": learned(params)}
        for name, collection in params.get(COLLECTIONS, {}).items():
            variables[name] = collection
            if self.example or not self.trained_on:  # all floats are stored as float32, and a trace has their types
                like = flatten_dict(_variable_shapes(self, self.entry)[name])
                typed = {path: value.astype(like[path].dtype) for path, value in flatten_dict(collection).items()}
                variables[name] = unflatten_dict(typed)
        return variables

    def needed_arguments(self, batch: int) -> dict[str, Any]:
        """Returns the arguments for which the model has no default, as they are outside training and at quality 4."""
        arguments = self._arguments(batch, None, False, None)
        return {name: value for name, value in arguments.items() if self.adapter.needs(name)}

    def forward(self, params: Params, x: Array, code: Any, lmbda: Any = None, given: Any = None) -> Array:
        """Returns x̂ for pictures of any size, as the codec runs the model.

        `lmbda` [b] is by default that of quality 4.
        """
        return self._forward(params, x, code, lmbda, given, None, sowing=False)[0]

    def forward_in_training(
        self, params: Params, x: Array, code: Any, lmbda: Any, key: Array | None, given: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        """Returns x̂, and the collections that the pass sowed or changed.

        With a key, `train` is true and they may change.
        """
        return self._forward(params, x, code, lmbda, given, key, sowing=True)

    def own_pass(self, params: Params, x: Array, key: Array | None, given: Any, **arguments: Any) -> tuple[Any, Any]:
        """Runs a model that returns its own bits, on `arguments`.

        Returns its whole output, and its changed collections.
        """
        arguments |= self._arguments(len(x), None, key is not None, given)
        arguments.pop("lmbda", None)
        return self._apply(params, key, True, x, **arguments)

    def _forward(
        self, params: Params, x: Array, code: Any, lmbda: Any, given: Any, key: Array | None, sowing: bool
    ) -> tuple[Array, dict[str, Any]]:
        whole = x if self.example else extend(x, self.multiple)
        arguments = self._arguments(len(x), lmbda, key is not None, given)
        x_hat, changed = self._apply(params, key, sowing, whole, code, **arguments)
        if (shape := getattr(x_hat, "shape", type(x_hat).__name__)) != whole.shape:
            hint = ". A dataset's examples are not extended to its `multiple`" if self.example else ""
            raise MlicError(
                f"the model {self.name!r} turned {whole.shape} into {shape}; it must return x̂ at that shape{hint}"
            )
        return (x_hat if self.example else x_hat[:, : x.shape[1], : x.shape[2]]).astype(jnp.float32), changed

    def _apply(
        self, params: Params, key: Array | None, sowing: bool, /, *inputs: Any, **arguments: Any
    ) -> tuple[Any, dict[str, Any]]:
        mutable = ["losses", "metrics"] if sowing else []
        mutable += [] if key is None else params.get(COLLECTIONS, {})
        rngs = None if key is None else random_streams(key)
        try:
            with calls.setting(calls.run_mode, calls.RunMode(key is not None, not self.variable_rate)):
                variables = self.variables(params)
                result, changed = self.module.apply(variables, *inputs, **arguments, rngs=rngs, mutable=mutable)
        except (flax.errors.InvalidRngError, flax.errors.ModifyScopeVariableError) as error:
            raise MlicError(
                f"the model {self.name!r} draws random numbers or changes a collection outside training. Give its "
                f"__call__ a `train` argument, and let dropout and batch statistics follow that: {first_line(error)}"
            ) from None
        return result, dict(changed)

    def _arguments(self, batch: int, lmbda: Any, train: bool, given: Any) -> dict[str, Any]:
        """Returns the arguments that the model asks for, after x and `code`."""
        adapter = self.adapter
        arguments: dict[str, Any] = {"train": train} if adapter.takes("train") else {}
        if adapter.takes("lmbda") and (self.variable_rate or not adapter.holds_lambdas):
            lmbda = self.lambda_at(DEFAULT_QUALITY) if lmbda is None else lmbda
            arguments["lmbda"] = jnp.broadcast_to(jnp.asarray(lmbda, jnp.float32), (batch,))
        if given is not None or adapter.needs("given"):
            arguments["given"] = given
        return arguments

    def init(self, key: Array) -> Params:
        return _as_stored(self._initial_variables(key))

    def _initial_variables(self, key: Array) -> dict[str, Any]:
        """Returns the variables of the codec's pass, and any that only training makes."""
        side = round_up(64, self.multiple)
        example = self.example or Example((side, side, 3))
        x, given = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), example.batch(1))
        flat: dict[Any, Any] = {}
        try:
            for train in (True, False) if self.adapter.takes("train") else (False,):
                arguments = self._arguments(1, None, train, given)
                with calls.setting(calls.run_mode, calls.RunMode(train, not self.variable_rate)):
                    flat |= flatten_dict(self.module.init(random_streams(key), x, quantize, **arguments))
        except MlicError:
            raise
        except (TypeError, AttributeError, ValueError, IndexError) as error:
            nothing = ", and nothing `given`" if given is None and self.adapter.needs("given") else ""
            if not (nothing or self.example):
                raise
            raise MlicError(
                f"the model {self.name!r} fails on {example.describe()}{nothing}: {first_line(error)}"
            ) from error
        return unflatten_dict(flat)


def random_streams(key: Array) -> dict[str, Array]:
    """Returns the keys for `init` and `apply`. Flax serves a stream of any other name from that of `params`."""
    return {"params": key, "dropout": jax.random.fold_in(key, 1)}


def _as_stored(variables: dict[str, Any]) -> Params:
    """Returns the variables as one tree of weights.

    Floats are stored as float32, and other numbers keep their types. A random key is refused.
    """

    def stored(path: tuple[Any, ...], value: Any) -> Array:
        value = jnp.asarray(value)
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value.astype(jnp.float32)
        if getattr(value.dtype, "kind", None) in ("b", "i", "u", "c"):
            return value
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        raise MlicError(f"tensor {name!r} is {value.dtype}, and weights are stored as numbers")

    return jax.tree_util.tree_map_with_path(stored, as_weights(variables))


@functools.lru_cache(maxsize=16)
def _variable_shapes(config: RegisteredConfig, entry: Entry) -> dict[str, Any]:
    """The entry is part of the key, as a name may be registered again."""
    return jax.eval_shape(lambda: config._initial_variables(jax.random.key(0)))
