"""The networks that `transforms = "lapped"` names."""

import numpy as np

from ..model.family import Family
from .filterbank import FilterBank
from .slices import LappedSlice
from .transforms import LappedAnalysis, LappedHyperAnalysis, LappedHyperSynthesis, LappedSynthesis


def _prior_spread(channels: int) -> np.ndarray:
    """z holds three mean colours, and then features that start small."""
    return np.append([8, 3, 1.5], np.full(channels - 3, 0.5))


LAPPED = Family(
    LappedAnalysis,
    LappedSynthesis,
    LappedHyperAnalysis,
    LappedHyperSynthesis,
    LappedSlice,
    shared={"bank": FilterBank},
    prior_spread=_prior_spread,
)
