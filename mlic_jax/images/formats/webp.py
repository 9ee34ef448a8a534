"""WebP."""

from mlic_jax.images import losses
from mlic_jax.images.formats import decoder
from mlic_jax.images.stored import Stored

_KNOWN = b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP "


def read(data: bytes) -> Stored:
    stored = decoder.stored_of(decoder.open_image(data, "WEBP"))
    start = 12
    while start + 8 <= len(data):
        name = data[start : start + 4]
        stored = stored if name in _KNOWN else stored.with_losses(losses.block(name))
        start += 8 + (int.from_bytes(data[start + 4 : start + 8], "little") + 1 & ~1)
    return stored
