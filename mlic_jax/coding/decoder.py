"""From a file to a picture, with whichever weights wrote it."""

from mlic_jax.bitstream import container
from mlic_jax.coding.coders import coder_for
from mlic_jax.coding.picture import PictureCoder
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.images.picture import Picture
from mlic_jax.runtime import float_mode
from mlic_jax.weights import store


@float_mode.standard()
def decode(coder: PictureCoder, data: bytes, texture: bool = True, synthesis: PictureCoder | None = None) -> Picture:
    """Decodes a `.mlic` file. With `synthesis`, that model's g_s turns the stream into pixels."""
    writer = _writer_of(container.unpack(data), coder)
    if synthesis is None:
        return writer.decode(data, texture=texture)
    other = synthesis.as_synthesis_for(writer)
    try:
        return writer.decode(data, texture=texture, decoder=other)
    except BadFileError:
        writer.decode(data, texture=False)  # which raises if the file itself is at fault
        raise MlicError(
            f"model {other.model_id} cannot be the synthesis for this file, since the entropy models are not "
            "equal: their weights are, but they differ in their code or their settings"
        ) from None


def _writer_of(file: container.File, coder: PictureCoder) -> PictureCoder:
    """Returns the coder that reads a file: this one, or one for earlier weights from the same source."""
    try:
        return coder.decoder_of(file)
    except BadFileError:
        if earlier := dict(coder.earlier).get(file.model):
            return earlier
        if (model := store.find(coder.source, file.model)) is None:
            raise
    earlier = coder_for(model, coder.range_coder)
    coder.earlier = [*coder.earlier[-1:], (file.model, earlier)]
    return earlier
