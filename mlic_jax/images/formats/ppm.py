"""PBM, PGM, PPM and grey PFM. Pillow reads all but the deep ones, which it would scale."""

import re

import numpy as np

from mlic_jax.images import losses, metadata
from mlic_jax.images.formats import decoder
from mlic_jax.images.stored import Stored

_COMMENT = rb"#[^\r\n]*+"
_HEADER = re.compile(rb"P([2356])(?:(?:\s|%s)++(\d{1,9})){3}\s" % _COMMENT)  # the last number is white


def read(data: bytes) -> Stored:
    image, header = decoder.open_image(data, "PPM"), _HEADER.match(data)
    if not header:
        return decoder.stored_of(image)
    kind, white = int(header[1]), int(header[2])
    shape = image.height, image.width, 3 if kind in (3, 6) else 1
    size = shape[0] * shape[1] * shape[2]
    if white <= 255:
        stored = decoder.samples_of(image)
    else:
        with decoder.decoding():
            if kind >= 5:
                samples = np.frombuffer(data, ">u2", size, header.end())
            else:
                samples = np.array(re.sub(_COMMENT, b"", data[header.end() :]).split()[:size], np.uint16)
            stored = Stored(samples.astype(np.uint16).reshape(shape), white)
    if any(not metadata.is_routine_comment(line[1:].strip()) for line in re.findall(_COMMENT, header[0])):
        stored = stored.with_losses(losses.COMMENTS)
    end = header.end() + size * stored.samples.itemsize
    return stored.with_losses(losses.FRAMES) if kind >= 5 and _HEADER.match(data, end) else stored
