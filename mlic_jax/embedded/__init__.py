"""The embedded models: lapped transforms, with a slice and an optimiser's rules to suit them, and their weights."""

from pathlib import Path
from typing import NamedTuple


class Embedded(NamedTuple):
    path: Path
    id: str  # what files name it by


EMBEDDED_MODELS = {  # each stays for good
    "embedded-1": Embedded(Path(__file__).with_name("tiny.safetensors"), "da9c0f49cc7c"),
    "embedded-2": Embedded(Path(__file__).with_name("second.safetensors"), "e0da0cc1f51a"),
}
