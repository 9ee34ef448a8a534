"""The paper's family of networks."""

from .config import FAMILIES
from .entropy import Slice
from .family import Family
from .transforms import Analysis, HyperAnalysis, HyperSynthesis, Synthesis

FAMILY = Family(Analysis, Synthesis, HyperAnalysis, HyperSynthesis, Slice)
FAMILIES.add("residual", FAMILY, __name__)
