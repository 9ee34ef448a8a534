"""Photoshop's resources, which JPEG and TIFF files carry. None is kept."""

import re

from mlic_jax.images import losses
from mlic_jax.images.losses import Loss

_IPTC = 1028
_PATHS = range(2000, 3000)
_ROUTINE = 1005, 1061  # the resolution, and a digest of IPTC


def losses_of(data: bytes) -> list[Loss]:
    """Returns what the resources hold that is lost. Each is "8BIM", a number, and a sized and padded name and body."""
    lost = []
    start = 0
    while data.startswith(b"8BIM", start) and start + 7 <= len(data):
        number = int.from_bytes(data[start + 4 : start + 6])
        body = start + 12 + (data[start + 6] & ~1)
        size = int.from_bytes(data[body - 4 : body])
        if number == _IPTC:
            lost += [losses.IPTC] if re.search(rb"\x1c\x02[^\0]", data[body : body + size]) else []
        elif number not in _ROUTINE:
            lost.append(losses.CLIPPING_PATH if number in _PATHS else losses.block("Photoshop's resources"))
        start = body + size + size % 2
    return lost
