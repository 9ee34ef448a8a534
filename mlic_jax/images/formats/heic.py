"""HEIC, through libheif, which crops and turns the picture itself."""

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.images import losses, metadata, tags
from mlic_jax.images.formats import decoder, heif
from mlic_jax.images.limits import check_size
from mlic_jax.images.stored import Stored, unmultiplied


def read(data: bytes) -> Stored:
    try:
        import pillow_heif
    except ImportError:
        raise MlicError('HEIC needs an extra: pip install ".[heic]" in mlic-jax\'s folder (mlic-jax[heic])') from None
    with decoder.decoding():
        file = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        size = file.size
    check_size(*size)
    with decoder.decoding():
        samples = np.array(file)  # a copy, since early releases free these with the file
    white = 2 ** file.info["bit_depth"] - 1
    stored = Stored(
        unmultiplied(samples, white) if "a" in file.mode else samples,
        white,
        profile=metadata.as_bytes(file.info.get("icc_profile")),
        tags={name: metadata.as_bytes(file.info.get(name)) for name in ("exif", "xmp")},
        dropped=(losses.FRAMES,) if len(file) > 1 else (),
        orientation=1,
    )
    others = [losses.block(item.get("content_type") or item["type"]) for item in file.info.get("metadata", ())]
    stored = heif.annotated(stored, data).with_losses(*others)
    on_its_side = int.from_bytes(dict(heif.properties(data)).get(b"irot", b"")) % 2
    return stored._replace(tags=tags.transposed(stored.tags)) if on_its_side else stored
