"""BMP. Pillow misreads or refuses most bit fields, and knows nothing of colour spaces."""

import struct

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.images import colour, losses, metadata
from mlic_jax.images.depth import scaled
from mlic_jax.images.formats import decoder
from mlic_jax.images.limits import check_size
from mlic_jax.images.stored import Stored

_HEADER = 14  # where it starts
_WINDOWS_HEADERS = 40, 52, 56, 108, 124  # their sizes. OS/2 numbers its compressions otherwise
_BIT_FIELDS, _WRAPPED = (3, 6), {4: "JPEG", 5: "PNG"}  # compressions
_CALIBRATED, _EMBEDDED, _LINKED = bytes(4), b"DEBM", b"KNIL"


def read(data: bytes) -> Stored:
    header = data[_HEADER : _HEADER + data[_HEADER]]
    space, profile = header[56:60] if len(header) >= 108 else b"", b""
    if space == _EMBEDDED and len(header) >= 120:
        start, size = struct.unpack_from("<II", header, 112)
        profile = data[_HEADER + start : _HEADER + start + size]
        profile = profile if len(profile) == size else b""
    compression = int.from_bytes(header[16:20], "little") if len(header) in _WINDOWS_HEADERS else 0
    if compression in _WRAPPED:
        raise MlicError(f"BMP with a {_WRAPPED[compression]} inside is not supported; convert it")
    if compression in _BIT_FIELDS:
        stored = _from_bit_fields(data, len(header))._replace(profile=profile)
    else:
        stored = decoder.samples_of(decoder.open_image(data, "BMP"), profile)
    if len(header) >= 32:
        dpi = [0.0254 * dots for dots in struct.unpack_from("<ii", header, 24)]
        stored = stored.tagged({"pHYs": metadata.resolution_tag(dpi)})
    if space == _CALIBRATED:
        return _calibrated(stored, header)
    if space == _LINKED:
        return stored.with_losses(losses.PROFILE.detailed("it is in another file"))
    return stored.with_losses(losses.DAMAGED_PROFILE) if space == _EMBEDDED and not profile else stored


def _from_bit_fields(data: bytes, header_size: int) -> Stored:
    """Unpacks pixels by the masks that say which bits hold red, green, blue and perhaps alpha."""
    with decoder.decoding():
        start, width, height, bits, compression = struct.unpack_from("<10xI4xii2xHI", data)
        masks = struct.unpack_from("<4I" if header_size >= 56 or compression == 6 else "<3I", data, _HEADER + 40)
    check_size(width, abs(height))
    masks = masks if masks[-1] else masks[:3]
    if bits not in (16, 24, 32) or not all(masks):
        return decoder.samples_of(decoder.open_image(data, "BMP"))
    size = bits // 8
    with decoder.decoding():
        rows = np.frombuffer(data, np.uint8, abs(height) * ((width * size + 3) // 4 * 4), start).reshape(
            abs(height), -1
        )
    pixels = np.zeros((abs(height), width, 4), np.uint8)
    pixels[..., :size] = rows[:: -1 if height > 0 else 1, : width * size].reshape(-1, width, size)
    depth = min(max(8, *(mask.bit_count() for mask in masks)), 16)
    planes = [scaled(pixels.view("<u4") & mask, mask, depth) for mask in masks]
    unused_alpha = not planes[-1].any()  # browsers then show the picture as opaque
    return Stored(np.dstack(planes[:3] if unused_alpha else planes), 2**depth - 1)


def _calibrated(stored: Stored, header: bytes) -> Stored:
    """Reads the calibration: X, Y and Z of red, green and blue, then their gammas.

    Many programs leave them all zero.
    """
    corners = np.frombuffer(header, "<i4", 9, 60).reshape(3, 3) / 2**30
    gammas, sums = np.frombuffer(header, "<u4", 3, 96) / 2**16, corners.sum(axis=1)
    if sums.min() <= 0:
        return stored
    white = colour.D65 if np.allclose(sums, 1, atol=0.01) else corners.sum(axis=0)[:2] / sums.sum()  # x, y, z have none
    found = {"cHRM": colour.fractions(np.array([white, *(corners[:, :2] / sums[:, None])]))}
    if gammas.min() > 0:
        found["gAMA"] = colour.fractions(1 / gammas[1:2])
    stored = stored.tagged(found)
    return (
        stored.with_losses(losses.COLOUR_TAGS.detailed("a gamma for each colour")) if np.ptp(gammas) > 0.01 else stored
    )
