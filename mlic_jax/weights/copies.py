"""The config of a user's copy of `model/`. It stands for ours only if the copy still computes what ours does."""

import dataclasses
import importlib
from typing import Any

import jax
import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.model import mlic, schema
from mlic_jax.model.config import ModelConfig
from mlic_jax.runtime import fingerprint, programs


def as_ours(theirs: Any) -> ModelConfig:
    """Returns the same settings as a `ModelConfig`, or refuses a copy that has been edited."""
    package = type(theirs).__module__.rpartition(".")[0]
    advice = (
        "The codec would run the stock networks on its weights. "
        f'Call mlic_jax.register_model("mine", {package}.MLIC), and pass {package}.MLIC(config) in place of the config'
    )
    try:
        ours = schema.build(ModelConfig, dataclasses.asdict(theirs), "model.")
        model = importlib.import_module(f"{package}.mlic").MLIC(theirs)
    except (MlicError, ImportError, AttributeError, TypeError) as error:
        raise MlicError(f"this config is of an edited copy of the model ({error}). {advice}") from error
    if _fingerprint(model) != _fingerprint(mlic.MLIC(ours)):
        raise MlicError(f"this config is of {package}, a copy of the model that computes something else. {advice}")
    return ours


def _fingerprint(model: Any) -> tuple[str, str]:
    """Returns the names of its weights, and a hash of its forward pass in training."""
    x = jax.ShapeDtypeStruct((1, 80, 48, 3), np.float32)
    quality = jax.ShapeDtypeStruct((1,), np.float32) if model.config.variable_rate else None

    def forward(variables: Any, x: Any, quality: Any) -> Any:
        return model.apply(variables, x, quality=quality, noise_keys=jax.random.split(jax.random.key(0), 1))

    with programs.usual_settings(only_tracing=True):
        variables = jax.eval_shape(lambda x: model.init(jax.random.key(0), x), x)
        digest = fingerprint.of(forward, variables, x, quality)
    return str(jax.tree.structure(variables)), digest
