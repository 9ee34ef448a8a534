"""QOI."""

from mlic_jax.images import losses
from mlic_jax.images.formats import decoder
from mlic_jax.images.stored import Stored


def read(data: bytes) -> Stored:
    stored = decoder.stored_of(decoder.open_image(data, "QOI"))
    # The format calls this mark informative, and Pillow sets it on every picture. So it is named, and not obeyed.
    return stored.with_losses(losses.COLOUR_TAGS.detailed("a mark of linear light")) if data[13] else stored
