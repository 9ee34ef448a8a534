"""JPEG 2000 (ISO/IEC 15444-1, annexes A and I), through imagecodecs. Pillow wraps deep samples and drops profiles."""

import contextlib
import struct

import imagecodecs
import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.images import colour, losses, metadata
from mlic_jax.images.depth import scaled
from mlic_jax.images.formats import decoder
from mlic_jax.images.formats.boxes import box, boxes
from mlic_jax.images.limits import MAX_PIXELS, check_size
from mlic_jax.images.stored import Stored, unmultiplied

_CODESTREAM = b"\xff\x4f\xff\x51"
_START = box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
_CMYK, _SRGB, _GREY, _SYCC = 12, 16, 17, 18
_NEARLY_SRGB = {20: "e-sRGB", 21: "ROMM-RGB"}
_REFUSED = {0: "bi-level", 1: "YCbCr", 3: "YCbCr", 4: "YCbCr", 9: "PhotoYCC", 11: "CMY", 13: "YCCK", 14: "Lab"}
_ALPHA, _PREMULTIPLIED = 1, 2
_KNOWN = b"jP  ", b"ftyp", b"rreq", b"jp2h", b"jp2c", b"jpch", b"jplh", b"xml ", b"free"
_GEO = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")  # GeoJP2's box
_UUIDS = {b"JpgTiffExif->JP2": "exif", bytes.fromhex("be7acfcb97a942e89c71999491e3afac"): "xmp"}


def read(data: bytes) -> Stored:
    top = [(b"jp2c", data)] if data.startswith(_CODESTREAM) else list(boxes(data))
    streams, listed = [body for name, body in top if name == b"jp2c"], list(boxes(dict(top).get(b"jp2h", b"")))
    if not streams:
        raise decoder.UnreadableError("the image is damaged (it has no codestream)")
    header = dict(listed)
    space, profile = _colour_space([body for name, body in listed if name == b"colr"])
    samples, white = _samples(streams[0], header, space)

    is_cmyk = samples.shape[2] > 3 and (space == _CMYK or colour.space_of(profile) == b"CMYK")
    is_grey = samples.shape[2] < 3 or (space == _GREY and b"pclr" not in header) or colour.space_of(profile) == b"GRAY"
    stored = Stored(samples, white, "CMYK" if is_cmyk else "", profile, {"pHYs": _resolution(header.get(b"res ", b""))})
    stored = _with_alpha(stored, 4 if is_cmyk else 1 if is_grey else 3, header.get(b"cdef", b""))
    stored = stored.tagged(
        {_UUIDS[body[:16]]: body[16:] for name, body in top if name == b"uuid" and body[:16] in _UUIDS}
    )
    others = {
        losses.FRAMES: len(streams) > 1,
        losses.COLOUR_TAGS.detailed(_NEARLY_SRGB.get(space, "")): space in _NEARLY_SRGB,
        losses.TEXT: b"xml " in dict(top),
        losses.GEOREFERENCING: any(body.startswith(_GEO) for _, body in top),
    }
    unread = [name for name, body in top if name not in _KNOWN and body[:16] not in (*_UUIDS, _GEO)]
    others |= dict.fromkeys(map(losses.block, unread), True)
    return stored.with_losses(*(loss for loss, there in others.items() if there))


def _colour_space(offers: list[bytes]) -> tuple[int, bytes]:
    """Returns the first known colour space's number, and any profile. A bare codestream names none."""
    numbers = []
    for body in offers:
        if body[:1] in (b"\2", b"\3"):
            return _SRGB, body[3:]
        numbers += [int.from_bytes(body[3:7])] if body[:1] == b"\1" else []
        if {_CMYK, _SRGB, _GREY, _SYCC} & {*numbers}:
            return numbers[-1], b""
    if numbers and numbers[0] not in _NEARLY_SRGB:
        name = _REFUSED.get(numbers[0], numbers[0])
        raise MlicError(f"JPEG 2000 with the colour space {name} is not supported; convert it to grey or RGB")
    return numbers[0] if numbers else _SRGB, b""


def _samples(stream: bytes, header: dict[bytes, bytes], space: int) -> tuple[np.ndarray, int]:
    """Returns unsigned samples [h, w, c], with the palette applied and the colours first; and the value of white."""
    if len(stream) < 45 or not stream.startswith(_CODESTREAM):
        raise decoder.UnreadableError("the image is damaged (its codestream has no header)")
    right, bottom, left, top, count = struct.unpack_from(">4I16xH", stream, 8)
    check_size(right - left, bottom - top)
    palette = header.get(b"pclr", b"")
    kinds = palette[3 : 3 + palette[2]] if len(palette) > 3 else stream[42 : 42 + 3 * count : 3]
    depths = [(kind & 0x7F) + 1 for kind in kinds]
    if max(count, len(depths)) * (right - left) * (bottom - top) > 5 * MAX_PIXELS:
        raise MlicError(f"JPEG 2000 with {max(count, len(depths))} components of this size is not supported")

    # imagecodecs would apply a profile, and so clip its colours to sRGB. It gets the file without one.
    plain = header | {b"colr": b"\1\0\0" + (space if space in (_GREY, _SYCC) else _SRGB).to_bytes(4)}
    needed = (
        box(name, plain[name]) for name in (b"ihdr", b"bpcc", b"colr", b"pclr", b"cmap", b"cdef") if name in plain
    )
    data = _START + box(b"jp2h", b"".join(needed)) + box(b"jp2c", stream) if header else stream
    with decoder.decoding(), contextlib.suppress(NotImplementedError):
        samples = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False))
        if samples.dtype.kind == "i":  # its lowest value is black
            samples = samples.view(f"u{samples.itemsize}") + 2 ** (depths[0] - 1)
        return samples, 2 ** depths[0] - 1
    return _through_pillow(data, depths), 255


def _through_pillow(data: bytes, depths: list[int]) -> np.ndarray:
    """Decodes components of unlike sizes or depths.

    Pillow shifts each up to 8 bits, which leaves white short of 255.
    """
    if max(depths) > 8:
        raise MlicError("JPEG 2000 with deep components of unlike sizes or depths is not supported; convert it")
    planes = np.atleast_3d(np.asarray(decoder.load(decoder.open_image(data, "JPEG2000"))))
    pairs = zip(np.moveaxis(planes, 2, 0), depths, strict=False)
    return np.dstack([scaled(plane >> 8 - depth, 2**depth - 1, 8) for plane, depth in pairs])


def _with_alpha(stored: Stored, colours: int, definitions: bytes) -> Stored:
    """Finds the alpha channel. Where the file does not define its channels, one beside the colours is alpha."""
    count = stored.samples.shape[2]
    rows = np.frombuffer(definitions[2:], ">u2", max(len(definitions) - 2, 0) // 6 * 3).reshape(-1, 3)
    extra = [kind for _, kind, _ in sorted(rows.tolist()) if kind] or [_ALPHA] * (count == colours + 1)
    kinds = dict(zip(range(colours, count), extra, strict=False))
    alpha = [i for i, kind in kinds.items() if kind in (_ALPHA, _PREMULTIPLIED)][:1]
    stored = stored.only(colours, alpha)
    if alpha and kinds[alpha[0]] == _PREMULTIPLIED:
        return stored._replace(samples=unmultiplied(stored.samples, stored.white))
    return stored


def _resolution(data: bytes) -> bytes:
    """Returns the resolution for display, or else that of capture."""
    found = dict(boxes(data))
    with contextlib.suppress(struct.error, ZeroDivisionError):
        down, per_down, across, per_across, *powers = struct.unpack(
            ">4H2b", found.get(b"resd") or found.get(b"resc", b"")
        )
        per_metre = across / per_across * 10.0 ** powers[1], down / per_down * 10.0 ** powers[0]
        return metadata.resolution_tag([0.0254 * dots for dots in per_metre]) or metadata.shape_tag(*per_metre[::-1])
    return b""
