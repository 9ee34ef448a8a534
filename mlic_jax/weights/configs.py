"""The two kinds of model, as what is stored beside weights: MLIC++ and its variants, or a registered forward pass."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
from jax import Array

from mlic_jax.errors import MlicError
from mlic_jax.forward.registry import RegisteredConfig
from mlic_jax.model import mlic, schema
from mlic_jax.model.config import ModelConfig
from mlic_jax.model.layers import Params

Config = ModelConfig | RegisteredConfig


def from_table(table: Any) -> Config:
    if isinstance(table, Mapping) and "name" in table:
        return RegisteredConfig.from_table(table)
    return schema.build(ModelConfig, table, "model.")


def to_table(config: Config) -> dict[str, Any]:
    return dataclasses.asdict(config) if isinstance(config, ModelConfig) else config.to_table()


def as_config(given: Any) -> Config:
    """An instance of a registered model stands for its config."""
    if isinstance(given, nn.Module) and not isinstance(given, mlic.MLIC):
        return RegisteredConfig.of(given)
    if not isinstance(given, Config):
        raise MlicError(f"the config must be a ModelConfig or a registered model, not {type(given).__name__}")
    return given


def describe(config: Config) -> str:
    if isinstance(config, RegisteredConfig):
        return ", ".join([config.name, *(f"{key} = {value}" for key, value in config.fields if key != "config")])
    kind = f"the {config.layout} layout" if config.transforms == "residual" else f"{config.transforms} transforms"
    return f"{kind}, N = {config.channels}, M = {config.latent_channels}, {len(config.slices)} slices"


def initial_params(config: Config, key: Array) -> Params:
    return mlic.initial_params(config, key) if isinstance(config, ModelConfig) else jax.jit(config.init)(key)


def param_shapes(config: Config) -> Params:
    if isinstance(config, ModelConfig):
        return mlic.param_shapes(config)
    return _traced_shapes(config, tuple(config.entry))


@functools.lru_cache(maxsize=16)
def _traced_shapes(config: RegisteredConfig, entry: tuple) -> Params:
    """The entry is part of the key, as a name may be registered again."""
    return jax.eval_shape(lambda: config.init(jax.random.key(0)))
