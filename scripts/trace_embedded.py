"""Rewrites the embedded models' plans, which ship in the package. Run it after a change to their networks."""

from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.engine.cache import source_hash
from mlic_jax.engine.tracing import trace
from mlic_jax.weights.store import read_embedded

for name, embedded in EMBEDDED_MODELS.items():
    plans = trace(read_embedded(name).config)
    plans = plans._replace(constants={**plans.constants, "source": source_hash()})
    embedded.path.with_suffix(".plan").write_bytes(plans.to_bytes())
