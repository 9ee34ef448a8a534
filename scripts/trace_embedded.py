"""Rewrites the embedded models' shipped plans. Run it after an edit of ops/, model/ or embedded/."""

from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.engine import plan_cache, tracing
from mlic_jax.weights.store import read_embedded

hashes = {folder: plan_cache.source_hash(folder) for folder in plan_cache.TRACED_FOLDERS}
for name, embedded in EMBEDDED_MODELS.items():
    config = read_embedded(name).config
    plans = tracing.confirmed(tracing.trace(config), config)
    embedded.path.with_suffix(".plan").write_bytes(plans._replace(constants={**plans.constants, **hashes}).to_bytes())
