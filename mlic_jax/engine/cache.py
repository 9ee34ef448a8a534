"""Where plans come from: the package, for the embedded models; or else one trace in each process."""

import dataclasses
import functools
import hashlib
from pathlib import Path

import numpy as np

from mlic_jax import embedded
from mlic_jax.embedded import Embedded
from mlic_jax.engine import forks
from mlic_jax.engine.plan import Plans
from mlic_jax.model.config import FAMILIES, ModelConfig


@functools.cache
def shipped(model: Embedded) -> Plans | None:
    """Returns None if the embedded transforms have been edited since these plans were traced."""
    plans = Plans.from_bytes(model.path.with_suffix(".plan").read_bytes())
    return plans if np.array_equal(plans.constants["source"], source_hash()) else None


def source_hash() -> np.ndarray:
    paths = (Path(embedded.__file__).parent / name for name in ("transforms.py", "filterbank.py", "../model/layers.py"))
    return np.frombuffer(hashlib.sha256("".join(path.read_text("utf-8") for path in paths).encode()).digest(), np.uint8)


def traced(config: ModelConfig) -> Plans:
    """A user's own transforms get no plan. The other networks are then the paper's."""
    with forks.importing():
        from mlic_jax.engine import tracing

    is_ours = config.transforms in FAMILIES.built_in
    lambdas = (1.0, 2.0) if config.variable_rate else (1.0,)
    plain = dataclasses.replace(
        config, transforms=config.transforms if is_ours else "residual", lambdas=lambdas, metric="mse"
    )
    plans = tracing.trace_once(plain)
    return (
        plans
        if is_ours
        else plans._replace(networks={k: v for k, v in plans.networks.items() if k not in ("g_a", "g_s")})
    )
