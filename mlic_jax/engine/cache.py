"""Where plans come from: the package, for the embedded models; or else one trace, which is kept on disk."""

import contextlib
import dataclasses
import functools
import hashlib
from pathlib import Path

from mlic_jax.embedded import Embedded
from mlic_jax.engine import threads
from mlic_jax.engine.plan import Plans
from mlic_jax.errors import MlicError
from mlic_jax.model.config import FAMILIES, ModelConfig
from mlic_jax.storage.files import cache_folder, write_atomically


@functools.cache
def shipped(model: Embedded) -> Plans:
    return Plans.from_bytes(model.path.with_suffix(".plan").read_bytes())


def traced(config: ModelConfig) -> Plans:
    """With a user's own transforms, they are the plans of the paper's, whose entropy model is the same."""
    transforms = config.transforms if config.transforms in FAMILIES.built_in else "residual"
    lambdas = (1.0, 2.0) if config.variable_rate else (1.0,)
    return _traced(dataclasses.replace(config, transforms=transforms, lambdas=lambdas, metric="mse"))


def _read_or_trace(config: ModelConfig) -> Plans:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(repr(config).encode())
    for folder in ("ops", "model", "embedded", "engine"):
        for source in sorted((package / folder).glob("*.py")):
            digest.update(source.read_bytes())
    path = cache_folder() / "plans" / f"{digest.hexdigest()[:32]}.plan"
    with contextlib.suppress(OSError):  # a bad cache costs only time
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return Plans.from_bytes(data[32:])
    from mlic_jax.engine.tracing import trace  # which imports JAX

    plans = trace(config)
    with contextlib.suppress(OSError, MlicError):
        write_atomically(path, hashlib.sha256(data := plans.to_bytes()).digest() + data)
    return plans


_traced = threads.cached(_read_or_trace, 16)
