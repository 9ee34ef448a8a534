"""A Pillow plugin for `.mlic` files."""

import functools
from typing import IO, Any

from PIL import Image, ImageFile

from mlic_jax.coding import container
from mlic_jax.coding.codec import Codec, load
from mlic_jax.data.images import from_pillow
from mlic_jax.errors import BadFileError


def register_pillow(codec: Codec | None = None) -> None:
    """Makes `Image.open("a.mlic")` and `image.save("a.mlic", quality=4)` work.

    `save` also takes `bpp`, `effort` and `icc_profile`. Without a codec, the embedded model loads on first use.
    """
    chosen = functools.cache(lambda: codec or load())

    class MlicImageFile(ImageFile.ImageFile):
        format, format_description = "MLIC", "MLIC++ learned image codec"

        def _open(self) -> None:
            assert self.fp is not None
            try:
                file = container.unpack(self.fp.read())
            except BadFileError as error:
                raise _PillowFileError(*error.args) from None
            self._size, self._mode = (file.width, file.height), file.mode
            self.info |= {"icc_profile": file.profile} if file.profile else {}
            self.tile = [ImageFile._Tile("mlic", (0, 0, *self.size), 0, None)]

    class MlicDecoder(ImageFile.PyDecoder):
        _pulls_fd = True

        def decode(self, buffer: Any) -> tuple[int, int]:
            assert self.fd is not None
            try:
                self.set_as_raw(chosen().decompress(self.fd.read()).tobytes())
            except BadFileError as error:
                raise _PillowFileError(*error.args) from None
            return -1, 0

    def save(image: Image.Image, file: IO[bytes], _: str | bytes) -> None:
        options = image.encoderinfo
        source = (
            from_pillow(image)._replace(profile=options["icc_profile"] or b"") if "icc_profile" in options else image
        )
        settings = {key: options[key] for key in ("quality", "bpp", "effort") if key in options}
        file.write(chosen().compress(source, **settings))

    Image.register_open("MLIC", MlicImageFile, lambda start: start.startswith(container.MAGIC))
    Image.register_decoder("mlic", MlicDecoder)
    Image.register_save("MLIC", save)
    Image.register_extension("MLIC", ".mlic")
    Image.register_mime("MLIC", "image/x-mlic")


class _PillowFileError(BadFileError, OSError):
    """Pillow's callers expect an OSError from a bad file."""
