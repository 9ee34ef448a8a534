"""Which networks a config's `transforms` names."""

from .config import FAMILIES, ModelConfig
from .entropy import Slice
from .family import Family
from .transforms import Analysis, HyperAnalysis, HyperSynthesis, Synthesis

PAPER = Family(Analysis, Synthesis, HyperAnalysis, HyperSynthesis, Slice)


def family_of(config: ModelConfig) -> Family:
    if config.transforms == "residual":
        return PAPER
    if config.transforms == "lapped":
        from ..embedded.family import LAPPED  # here, so that the paper's model works without that folder

        return LAPPED
    return FAMILIES[config.transforms]
