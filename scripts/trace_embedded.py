"""Rewrites the embedded models' plans, which ship in the package. Run it when their trace changes."""

from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.engine.tracing import trace
from mlic_jax.weights.store import read_embedded

for name, embedded in EMBEDDED_MODELS.items():
    embedded.path.with_suffix(".plan").write_bytes(trace(read_embedded(name).config).to_bytes())
