"""How the lapped networks plug into the model, the codec and the optimiser."""

import numpy as np

from ..model.config import FAMILIES
from ..model.family import Family, Needs
from . import rotations, transforms
from .filterbank import FilterBank, coefficients
from .slices import LappedSlice
from .spectrum import spectrum


def _prior_spread(channels: int) -> np.ndarray:
    """Three mean colours, then features that start small."""
    return np.append([8, 3, 1.5], np.full(channels - 3, 0.5))


def _group_of(path: tuple[str, ...]) -> str | None:
    if path[-1].endswith("rotations"):
        return "rotations"
    return "linear" if "slope" in path else None  # these start near their optimum and multiply large values


FAMILY = Family(
    transforms.LappedAnalysis,
    transforms.LappedSynthesis,
    transforms.LappedHyperAnalysis,
    transforms.LappedHyperSynthesis,
    LappedSlice,
    shared={"bank": FilterBank},
    prior_spread=_prior_spread,
    needs=Needs(descent_piece=64, descent_remat=False),
    spectrum=spectrum,
    coefficients=coefficients,
    group_of=_group_of,
    project=rotations.orthonormal,
    on_angles=rotations.on_angles,
)
FAMILIES.add("lapped", FAMILY, __name__)
