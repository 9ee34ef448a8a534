"""AVIF."""

import warnings

from mlic_jax.images.formats import decoder, heif
from mlic_jax.images.stored import Stored


def read(data: bytes) -> Stored:
    try:
        with warnings.catch_warnings(action="ignore"):  # Pillow's, of odd EXIF
            image = decoder.open_image(data, "AVIF")
    except decoder.UnreadableError:  # perhaps only for its metadata, which libavif skips under another name
        header = len(data.partition(b"mdat")[0])
        renamed = data[:header].replace(b"\0\0Exif", b"\0\0skip").replace(b"\0\0mime", b"\0\0skip")
        image = decoder.open_image(renamed + data[header:], "AVIF")
    found, lost = heif.notes(data)
    return decoder.stored_of(image).tagged(found).without(*lost)
