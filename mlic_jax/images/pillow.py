"""A Pillow plugin for `.mlic` files."""

import functools
import warnings
from typing import IO, Any

from PIL import Image, ImageFile

from mlic_jax.bitstream import container
from mlic_jax.coding.codec import Codec, as_picture, load
from mlic_jax.coding.options import Options
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.images import colour, losses, metadata, tags
from mlic_jax.images.depth import scaled
from mlic_jax.images.picture import Picture
from mlic_jax.model.schema import require


def register_pillow(codec: Codec | None = None) -> None:
    """Makes `Image.open("a.mlic")` and `image.save("a.mlic", quality=4)` work.

    `save` also takes the other options of `Codec.compress`, and Pillow's `icc_profile`, `exif`, `xmp` and `dpi`.
    Without a codec, the embedded model loads on first use.

        mlic_jax.register_pillow()
        Image.open("photo.jpg").save("photo.mlic", quality=4)
    """
    require(codec is None or isinstance(codec, Codec), "codec", "a Codec, as mlic_jax.load gives", codec)
    chosen = functools.cache(lambda: codec or load())

    class MlicDecoder(ImageFile.PyDecoder):
        _pulls_fd = True

        def decode(self, buffer: Any) -> tuple[int, int]:
            assert self.fd is not None
            try:
                pixels = chosen().decompress(self.fd.read())
            except BadFileError as error:
                raise _PillowFileError(*error.args) from None
            if pixels.itemsize > 1 and self.mode != "I;16":
                warnings.warn(f"dropped {losses.BIT_DEPTH}: Pillow holds no more in this mode", stacklevel=2)
                pixels = scaled(pixels, 65535, 8)
            self.set_as_raw(pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes())
            return -1, 0

    def save(image: Image.Image, file: IO[bytes], _: str | bytes) -> None:
        file.write(_compress(chosen(), image, image.encoderinfo))

    def save_all(image: Image.Image, file: IO[bytes], name: str | bytes) -> None:
        raise MlicError("save_all is not supported: a .mlic file holds one frame. Save each frame to its own file")

    Image.register_open("MLIC", MlicImageFile, lambda start: start.startswith(container.MAGIC))
    Image.register_decoder("mlic", MlicDecoder)
    Image.register_save("MLIC", save)
    Image.register_save_all("MLIC", save_all)
    Image.register_extension("MLIC", ".mlic")
    Image.register_mime("MLIC", "image/x-mlic")


def _compress(codec: Codec, image: Image.Image, options: dict[str, Any]) -> bytes:
    if options.get("lossless"):
        raise MlicError("lossless is not supported: .mlic is a lossy format. Raise the quality, or save a PNG")
    picture = as_picture(image, options.get("keep_metadata", False), options.get("keep_depth", False))
    picture = _with_passed(picture, options)
    settings = {key: options[key] for key in Options._fields if key in options}
    return codec.compress(picture, keep_metadata=True, **settings)


def _with_passed(picture: Picture, options: dict[str, Any]) -> Picture:
    """Lets what is passed to `save` replace what the image carries. An empty value, or None, removes it."""
    blocks = {name: _block(name, options[name]) for name in ("icc_profile", "exif", "xmp") if name in options}
    profile = blocks.get("icc_profile", picture.profile)
    found = dict(picture.tags)
    if profile != picture.profile:  # viewers would go by these, and not by the profile
        found |= dict.fromkeys(("cICP", "gAMA", "cHRM"), b"")
    if "dpi" in options:
        found["pHYs"] = metadata.resolution_tag(options["dpi"])
        require(found["pHYs"] or not options["dpi"], "dpi", "two numbers above 1", options["dpi"])
        found = tags.transposed(found) if picture.orientation >= 5 and found["pHYs"] else found
    if "xmp" in blocks:
        found["xmp"] = metadata.upright_xmp(blocks["xmp"])
    exif = metadata.Exif(blocks.get("exif", b""))
    if "exif" in blocks:
        found["exif"] = exif.upright()
    picture = picture._replace(profile=profile, tags={name: body for name, body in found.items() if body})
    return picture.turned(exif.get(metadata.ORIENTATION)) if picture.orientation == 1 else picture


def _block(name: str, value: Any) -> bytes:
    if isinstance(value, Image.Exif):
        return value.tobytes() if value else b""
    require(value is None or isinstance(value, bytes | bytearray | str), name, "bytes", type(value).__name__)
    return metadata.as_bytes(value)


class MlicImageFile(ImageFile.ImageFile):
    format, format_description = "MLIC", "MLIC++ learned image codec"

    def _open(self) -> None:
        assert self.fp is not None
        try:
            file = container.unpack(self.fp.read())
        except BadFileError as error:
            raise _PillowFileError(*error.args) from None
        self._size, self._mode = (file.width, file.height), "I;16" if file.depth and file.mode == "L" else file.mode
        facts = {
            "icc_profile": colour.as_profile(file.tags, file.grey) or file.profile,  # Pillow's only way to say colour
            "exif": "exif" in file.tags and b"Exif\0\0" + file.tags["exif"],
            "xmp": file.tags.get("xmp"),
            "dpi": metadata.dpi_of(file.tags),
            "cicp": file.tags.get("cICP"),
        }
        self.info.update({key: value for key, value in facts.items() if value})
        self.tile = [("mlic", (0, 0, *self.size), 0, None)]  # type: ignore[list-item]  # its named form is private


class _PillowFileError(BadFileError, OSError):
    """Pillow's callers expect an OSError from a bad file."""
