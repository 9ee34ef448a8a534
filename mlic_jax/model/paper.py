"""The paper's family of networks."""

from mlic_jax.model.config import TRANSFORM_SIZES, ModelConfig
from mlic_jax.model.entropy import Slice
from mlic_jax.model.family import Family
from mlic_jax.model.schema import require
from mlic_jax.model.transforms import Analysis, HyperAnalysis, HyperSynthesis, Synthesis


def _check(config: ModelConfig) -> None:
    even = set(config.slices) == {config.context_width}
    require(even, "model.slices", "all equal to model.context_width", config.slices)


FAMILY = Family(Analysis, Synthesis, HyperAnalysis, HyperSynthesis, Slice, _check, ignores=TRANSFORM_SIZES)
