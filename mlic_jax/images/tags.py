"""What a picture may carry beside its samples and its ICC profile. Each tag is bytes, laid out as in PNG."""

from collections.abc import Mapping
from typing import NamedTuple

from mlic_jax.images.limits import MAX_TAG_BYTES


class Tag(NamedTuple):
    title: str
    size: int = 0  # 0 for any size up to the limit


# These say what colours the samples stand for, and are always kept.
COLOUR = {
    "cICP": Tag("colour space", 4),
    "gAMA": Tag("gamma", 4),
    "cHRM": Tag("primaries", 32),
    "cLLI": Tag("light levels", 8),
    "mDCV": Tag("mastering display", 24),
}
# These are kept on request, but the resolution always if it says that the pixels are oblong.
METADATA = {
    "exif": Tag("EXIF"),
    "xmp": Tag("XMP"),
    "pHYs": Tag("print resolution", 9),
    "time": Tag("file time", 8),  # signed nanoseconds since 1970
}
ALL = COLOUR | METADATA


def transposed(found: Mapping[str, bytes]) -> dict[str, bytes]:
    """Returns the tags for a picture whose rows become columns."""
    size = found.get("pHYs")
    return {**found, "pHYs": size[4:8] + size[:4] + size[8:]} if size else dict(found)


def fits(name: str, value: bytes) -> bool:
    return len(value) == ALL[name].size if ALL[name].size else 0 < len(value) <= MAX_TAG_BYTES
