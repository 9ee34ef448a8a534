"""GIF."""

from mlic_jax.images.formats import decoder
from mlic_jax.images.stored import Stored


def read(data: bytes) -> Stored:
    return decoder.stored_of(decoder.open_image(data, "GIF"))
