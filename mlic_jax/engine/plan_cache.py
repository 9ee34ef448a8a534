"""Where plans come from: the package, for the embedded models; or else one trace in each process."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np

from mlic_jax.embedded import EMBEDDED_MODELS, Embedded
from mlic_jax.engine.plan import Plans
from mlic_jax.model.config import BUILT_IN_TRANSFORMS, ModelConfig
from mlic_jax.runtime import forks

TRACED_FOLDERS = ("ops", "model", "embedded")  # a shipped plan holds a hash of each, as a constant of that name


def source_hash(folder: str) -> np.ndarray:
    text = "".join(path.read_text("utf-8") for path in sorted((Path(__file__).parents[1] / folder).glob("*.py")))
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)


@functools.cache
def _stored(model: Embedded) -> tuple[Plans, set[str]]:
    """Returns a model's shipped plans, and the folders that have been edited since they were traced."""
    plans = Plans.from_bytes(model.path.with_suffix(".plan").read_bytes())
    return plans, {name for name in TRACED_FOLDERS if not np.array_equal(plans.constants[name], source_hash(name))}


def shipped(model: Embedded) -> Plans | None:
    """Returns None if these plans are out of date."""
    plans, edited = _stored(model)
    return None if edited else plans


def shapes(config: ModelConfig) -> Mapping[str, tuple[int, ...]]:
    """Returns the weights' shapes by flat name. For a user's own transforms, those of g_a and g_s are the paper's."""
    return _first_trace(_plain(config), _version()).shapes


def traced(config: ModelConfig) -> Plans:
    """Traces a config on first use, and again if the model's code has been patched or reloaded since."""
    return _confirmed(config, _version())


def _version() -> Hashable:
    with forks.importing():
        from mlic_jax.engine import code_version, tracing  # noqa: F401  (so that both traces find it imported)

    return code_version.of_the_model()


def _plain(config: ModelConfig) -> ModelConfig:
    """Configs that differ only in what they were trained for share the first trace, which is the long one."""
    transforms = config.transforms if config.transforms in BUILT_IN_TRANSFORMS else "residual"
    lambdas = (1.0, 2.0) if config.variable_rate else (1.0,)
    return dataclasses.replace(config, transforms=transforms, lambdas=lambdas, metric="mse")


@functools.partial(forks.cached, size=16)
def _first_trace(config: ModelConfig, version: Hashable) -> Plans:
    from mlic_jax.engine import tracing

    return tracing.trace(config)


@functools.partial(forks.cached, size=16)
def _confirmed(config: ModelConfig, version: Hashable) -> Plans:
    from mlic_jax.engine import tracing

    plans = _first_trace(plain := _plain(config), version)
    if "ops" in _stored(EMBEDDED_MODELS["embedded-2"])[1]:  # a step may no longer compute what its kernel does
        return plans.without(("g_a", "g_s", "h_a"))
    if plain.transforms != config.transforms:
        plans = plans.without(("g_a", "g_s"))
    return tracing.confirmed(plans, dataclasses.replace(config, transforms=plain.transforms))
