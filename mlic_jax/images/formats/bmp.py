"""BMP. Pillow reads the samples, and knows nothing of the colour spaces in headers of versions 4 and 5."""

import struct

import numpy as np

from mlic_jax.images import colour, losses
from mlic_jax.images.formats import decoder
from mlic_jax.images.stored import Stored

_HEADER = 14  # where it starts
_CALIBRATED, _EMBEDDED, _LINKED = bytes(4), b"DEBM", b"KNIL"


def read(data: bytes) -> Stored:
    image = decoder.open_image(data, "BMP")
    header = data[_HEADER : _HEADER + data[_HEADER]]
    space, profile = header[56:60] if len(header) >= 108 else b"", b""
    if space == _EMBEDDED and len(header) >= 120:
        start, size = struct.unpack_from("<II", header, 112)
        profile = data[_HEADER + start : _HEADER + start + size]
        profile = profile if len(profile) == size else b""
    stored = decoder.samples_of(image, profile).tagged(decoder.tags_of(image.info))
    if space == _CALIBRATED:
        return _calibrated(stored, header)
    if space == _LINKED:
        return stored.without(losses.PROFILE.detailed("it is in another file"))
    return stored.without(losses.DAMAGED_PROFILE) if space == _EMBEDDED and not profile else stored


def _calibrated(stored: Stored, header: bytes) -> Stored:
    """X, Y and Z of red, green and blue, then their gammas. Many programs leave them all zero."""
    corners = np.frombuffer(header, "<i4", 9, 60).reshape(3, 3) / 2**30
    gammas, sums = np.frombuffer(header, "<u4", 3, 96) / 2**16, corners.sum(axis=1)
    if sums.min() <= 0:
        return stored
    white = colour.D65 if np.allclose(sums, 1, atol=0.01) else corners.sum(axis=0)[:2] / sums.sum()  # x, y, z have none
    found = {"cHRM": colour.fractions(np.array([white, *(corners[:, :2] / sums[:, None])]))}
    if gammas.min() > 0:
        found["gAMA"] = colour.fractions(1 / gammas[1:2])
    stored = stored.tagged(found)
    return stored.without(losses.COLOUR_TAGS.detailed("a gamma for each colour")) if np.ptp(gammas) > 0.01 else stored
