"""GIF: its first frame, on its screen."""

import struct

import numpy as np

from mlic_jax.images import losses, metadata
from mlic_jax.images.formats import decoder
from mlic_jax.images.stored import Stored

_COMMENT, _APPLICATION = b"\xfe", b"\xff"
_KNOWN = b"ANIMEXTS", b"ICCRGBG1", b"NETSCAPE", b"XMP Data"  # applications


def read(data: bytes) -> Stored:
    image = decoder.open_image(data, "GIF")
    extensions, descriptor = _before_first_frame(data)
    image.info["icc_profile"] = next((body[11:] for _, body in extensions if body.startswith(b"ICCRGBG1012")), b"")
    stored = decoder.stored_of(image)
    stored = stored.tagged({"pHYs": metadata.shape_tag(data[12] + 15, 64) if data[12] else b""})
    if any(label == _COMMENT and not metadata.is_routine_comment(body) for label, body in extensions):
        stored = stored.with_losses(losses.COMMENTS)
    if b"\x0bXMP DataXMP" in data:
        stored = stored.with_losses(losses.GIF_XMP)
    others = [body[:11] for label, body in extensions if label == _APPLICATION and not body.startswith(_KNOWN)]
    stored = stored.with_losses(*map(losses.block, others))
    return _on_screen(stored, *struct.unpack("<4H", descriptor)) if len(descriptor) == 8 else stored


def _before_first_frame(data: bytes) -> tuple[list[tuple[bytes, bytes]], bytes]:
    """Returns each extension's label and body; and the first frame's left, top, width and height."""
    extensions, place = [], 13 + (6 << (data[10] & 7) if data[10] & 0x80 else 0)
    while place < len(data) and data[place : place + 1] != b",":
        if data[place : place + 1] == b"!":
            label, parts, place = data[place + 1 : place + 2], [], place + 2
            while place < len(data) and data[place]:
                parts.append(data[place + 1 : place + 1 + data[place]])
                place += 1 + data[place]
            extensions.append((label, b"".join(parts)))
        place += 1
    return extensions, data[place + 1 : place + 9]


def _on_screen(stored: Stored, left: int, top: int, width: int, height: int) -> Stored:
    """Places the frame on the screen. What it does not cover is transparent, as in browsers."""
    planes, frame = np.atleast_3d(stored.samples), np.s_[top : top + height, left : left + width]
    if planes[frame].shape == planes.shape:
        return stored
    has_alpha, alpha = planes.shape[2] % 2 == 0, np.zeros(planes.shape[:2], np.uint8)
    alpha[frame] = planes[frame][..., -1] if has_alpha else 255
    return stored._replace(samples=np.dstack([planes[..., :-1] if has_alpha else planes, alpha]))
