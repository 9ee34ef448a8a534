"""The paper's family of networks."""

from mlic_jax.model.config import FAMILIES
from mlic_jax.model.entropy import Slice
from mlic_jax.model.family import Family
from mlic_jax.model.transforms import Analysis, HyperAnalysis, HyperSynthesis, Synthesis

FAMILY = Family(Analysis, Synthesis, HyperAnalysis, HyperSynthesis, Slice)
FAMILIES.add("residual", FAMILY, __name__)
