"""AVIF. Pillow gives 8 bits and the turn, but not the crop."""

import struct
import warnings

from PIL import Image

from mlic_jax.images import losses
from mlic_jax.images.formats import decoder, heif
from mlic_jax.images.stored import Stored


def read(data: bytes, keep_depth: bool = False) -> Stored:
    lost = []
    try:
        image = _open(data)
    except decoder.UnreadableError:  # perhaps only for its metadata, which libavif skips under another name
        header = len(data.partition(b"mdat")[0])
        data = data[:header].replace(b"\0\0Exif", b"\0\0skip").replace(b"\0\0mime", b"\0\0skip") + data[header:]
        image = _open(data)
        lost.append(losses.DAMAGED_METADATA)
    stored = heif.annotated(decoder.stored_of(image), data).with_losses(*lost)
    bits = _depth(data)
    if bits > 8 and keep_depth:
        import imagecodecs

        with decoder.decoding():
            samples = imagecodecs.avif_decode(data, 0)
        stored = stored._replace(samples=samples, white=255 if samples.itemsize == 1 else 2**bits - 1)
    elif bits > 8:
        stored = stored.with_losses(losses.BIT_DEPTH)
    crop = dict(heif.properties(data)).get(b"clap")
    return _cropped(stored, crop) if crop else stored


def _open(data: bytes) -> Image.Image:
    with warnings.catch_warnings(action="ignore"):  # Pillow's, of odd EXIF
        return decoder.open_image(data, "AVIF")


def _depth(data: bytes) -> int:
    """Returns the bit depth. A grid has no `av1C` of its own, and an early file no `pixi`."""
    found = dict(heif.properties(data))
    if len(found.get(b"pixi", b"")) > 5 and b"av1C" not in found:
        return found[b"pixi"][5]
    flags = int.from_bytes(found.get(b"av1C", data.partition(b"av1C")[2][:4])[2:3])
    return {0x40: 10, 0x60: 12}.get(flags & 0x60, 8)


def _cropped(stored: Stored, crop: bytes) -> Stored:
    """Crops to the clean aperture (width, height and the centre's offsets, as fractions), before any rotation."""
    numbers = struct.unpack(">IIIIiIiI", crop) if len(crop) == 32 else (0,) * 8
    if all(numbers[1::2]):
        width, height, across, down = (n / d for n, d in zip(numbers[::2], numbers[1::2], strict=True))
        rows, columns = stored.samples.shape[:2]
        left, top = round((columns - width) / 2 + across), round((rows - height) / 2 + down)
        right, bottom = left + round(width), top + round(height)
        if 0 <= left < right <= columns and 0 <= top < bottom <= rows:
            return stored._replace(samples=stored.samples[top:bottom, left:right])
    return stored.with_losses(losses.CROP)
