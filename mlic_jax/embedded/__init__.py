"""The embedded models: lapped transforms, a slice to suit them, the trellis, and the weights."""

from pathlib import Path
from typing import NamedTuple


class Embedded(NamedTuple):
    path: Path
    id: str  # what files name it by


EMBEDDED_MODELS = {  # each stays for good
    "embedded-1": Embedded(Path(__file__).with_name("tiny.safetensors"), "da9c0f49cc7c"),
    "embedded-2": Embedded(Path(__file__).with_name("second.safetensors"), "e0da0cc1f51a"),
}
# The fields of `ModelConfig` that size the lapped networks. The paper's read none of them.
LAPPED_SIZES = ("latent_width", "pixel_width", "analysis_blocks", "synthesis_blocks", "coarse_blocks", "light_from")
