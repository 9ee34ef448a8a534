"""JPEG: its segments, and whether one without an end marker is whole."""

import re
import struct
from collections.abc import Iterator

import numpy as np
from PIL import Image

from mlic_jax.errors import MlicError
from mlic_jax.images import losses, metadata
from mlic_jax.images.formats import decoder, photoshop
from mlic_jax.images.stored import Stored

START, _END = b"\xff\xd8", b"\xff\xd9"
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # of a segment, or the end
_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
_SCAN, _JFIF, _ADOBE, _COMMENT = 0xDA, 0xE0, 0xEE, 0xFE
_EXIF, _XMP, _PROFILE = b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
_PHOTOSHOP = b"Photoshop 3.0\0"
_ROUTINE = re.compile(rb"\0*|Ducky.{,10}", re.DOTALL)  # padding, and the quality that Photoshop saved at
_NAMED = {  # by how a segment starts
    b"http://ns.adobe.com/xmp/extension/": losses.EXTENDED_XMP,
    b"urn:iso:std:iso:ts:21496": losses.GAIN_MAP,
    b"JP": losses.block("JUMBF, such as content credentials"),
}
_IN_TRAILER = {  # by what it holds, or what XMP says of it
    b"hdrgm:": losses.GAIN_MAP,
    b"hdrgainmap": losses.GAIN_MAP,
    b"MotionPhoto": losses.VIDEO,
    b"MicroVideo": losses.VIDEO,
}


def _segments(data: bytes) -> Iterator[tuple[int, bytes, int]]:
    """Lists each segment's marker, its body and where it starts. The end marker is the last."""
    place = 2
    while match := _MARKER.search(data, place):
        start, marker = match.start(), match[0][1]
        if match[0] == _END:
            yield marker, b"", start
            return
        place = start + 2 + max(int.from_bytes(data[start + 2 : start + 4]), 2)
        yield marker, data[start + 4 : place], start


def read(data: bytes, least_side: int = 0) -> Stored:
    """Reads a JPEG. With `least_side` it may be scaled down by up to 8, for speed, but to no shorter a side."""
    kept = [START]
    found: dict[str, bytes] = {}
    profile = {}
    resources = b""
    lost = []
    has_index = False
    for marker, body, start in _segments(data):
        if marker == _SCAN:
            kept.append(data[start:])
            break
        if marker in _FRAMES and body[:1] not in (b"", b"\x08"):
            raise MlicError(f"JPEG with {body[0]} bits a sample is not supported; convert it to PNG or TIFF")
        # These two say how colours are coded.
        is_jfif = marker == _JFIF and body.startswith(b"JFIF\0") and len(body) >= 14
        if is_jfif or (marker == _ADOBE and body.startswith(b"Adobe") and len(body) >= 12) or marker < _JFIF:
            kept.append(data[start : start + 4 + len(body)])
            found |= {"pHYs": _density(*struct.unpack_from(">BHH", body, 7))} if is_jfif else {}
        elif body.startswith(_EXIF) and "exif" not in found:
            found["exif"] = body[6:]
        elif body.startswith(_XMP) and "xmp" not in found:
            found["xmp"] = body[len(_XMP) :]
        elif body.startswith(_PROFILE) and len(body) > 14:
            profile[body[12], body[13]] = body[14:]  # this part's number, and how many there are
        elif body.startswith(_PHOTOSHOP):
            resources += body[len(_PHOTOSHOP) :]
        elif body.startswith(b"MPF\0"):
            has_index = True
            lost += [losses.FRAMES] if _has_other_views(body[4:]) else []
        elif marker == _COMMENT:
            lost += [] if metadata.is_routine_comment(body) else [losses.COMMENTS]
        elif not _ROUTINE.fullmatch(body):
            lost.append(next((loss for sign, loss in _NAMED.items() if body.startswith(sign)), losses.block(body)))
    lost += photoshop.losses_of(resources)
    trailer = kept[-1].partition(_END)[2]
    within = [loss for sign, loss in _IN_TRAILER.items() if sign in found.get("xmp", b"") or sign in trailer]
    lost += within or ([losses.TRAILER] if trailer.strip(b"\0\xff\xd9\r\n") and not has_index else [])
    if any(count != len(profile) for _, count in profile):
        profile = {}
        lost.append(losses.DAMAGED_PROFILE)

    image = _decode_whole(b"".join(kept), least_side)
    return (
        decoder.samples_of(image, b"".join(part for _, part in sorted(profile.items())))
        .tagged(found)
        .with_losses(*lost)
    )


def _density(unit: int, across: int, down: int) -> bytes:
    """Returns JFIF's density as a pHYs tag. Its units are none, inches and centimetres."""
    scale = {1: 1, 2: 2.54}.get(unit)
    return metadata.resolution_tag((across * scale, down * scale)) if scale else metadata.shape_tag(down, across)


def _has_other_views(index: bytes) -> bool:
    """Returns whether an MPF index lists more than previews, such as the other half of a stereo pair (CIPA DC-007)."""
    start, order = metadata.Exif(index).get(0xB002), "<" if index.startswith(b"II") else ">"
    second = index[start + 16 : start + 20]
    return len(second) == 4 and struct.unpack(order + "I", second)[0] >> 16 & 0xFF == 2


def _decode(data: bytes, least_side: int) -> Image.Image:
    image = decoder.open_image(data, "JPEG")
    if least_side:
        image.draft(None, (least_side, least_side))
    return decoder.load(image)


def _decode_whole(data: bytes, least_side: int) -> Image.Image:
    try:
        image = _decode(data, least_side)
        if set(np.ravel(image.getpixel((-1, -1)) or 0)) - {127, 128}:  # libjpeg fills what is missing with grey
            return image
    except decoder.UnreadableError as error:
        if "truncated" not in str(error):
            raise
    # It is whole if it has all its scans, and if what follows them changes no pixel.
    segments = list(_segments(data))
    if segments and segments[-1][0] == _END[1]:
        data = data[: segments[-1][2]]
    restarts = [bytes([0xFF, 0xD0 + n]) for n in range(8)]
    tails = (filler * 64 + (filler * 64).join([*restarts, _END]) for filler in (b"\x24", b"\xb6"))
    first, second = (_decode(data.removesuffix(b"\xff") + tail, least_side) for tail in tails)
    if first.tobytes() != second.tobytes() or not _has_every_scan(segments):
        raise decoder.UnreadableError("the image is damaged (the JPEG is cut short, or has a gap)")
    return first


def _has_every_scan(segments: list[tuple[int, bytes, int]]) -> bool:
    """Returns whether no scan is missing. A progressive file cut between two scans decodes cleanly, but blurred."""
    if segments[-1][0] == _END[1]:
        return True
    missing, progressive = set(), False
    for marker, body, _ in segments:
        if marker in _FRAMES:
            missing, progressive = {(part, k) for part in body[6::3] for k in range(64)}, marker & 3 == 2
        elif marker == _SCAN and len(body) > 3 and not (progressive and body[-1] & 15):  # down to the last bit
            band = range(body[-3], body[-2] + 1) if progressive else range(64)
            missing -= {(part, k) for part in body[1:-3:2] for k in band}
    return not missing
