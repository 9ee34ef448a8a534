"""The container that AVIF and HEIC share."""

import contextlib
import struct
from collections.abc import Iterator

from mlic_jax.images import colour, losses, metadata
from mlic_jax.images.formats.boxes import boxes
from mlic_jax.images.stored import Stored

_OTHER_PICTURES = {  # by the type of an item, or of an auxiliary picture
    b"\0\0tmap": losses.GAIN_MAP,
    b"aux:hdrgainmap": losses.GAIN_MAP,
    b"auxiliary:depth": losses.DEPTH_MAP,
    b"hevc:2015:auxid:2": losses.DEPTH_MAP,
    b"matte\0": losses.block("portrait mattes"),
}
_KNOWN = b"ftyp", b"meta", b"mdat", b"moov", b"free", b"skip"


def properties(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Returns the main picture's properties, not those of its alpha, thumbnail or gain map (ISO/IEC 23008-12, 9.3)."""
    with contextlib.suppress(KeyError, IndexError):
        meta = dict(boxes(dict(boxes(data))[b"meta"][4:]))
        inner, main = dict(boxes(meta[b"iprp"])), int.from_bytes(meta[b"pitm"][4:])
        every, links = list(boxes(inner[b"ipco"])), inner[b"ipma"]
        id_size, link_size, start = 4 if links[0] else 2, 2 if links[3] & 1 else 1, 8
        while start < len(links):
            item, first = int.from_bytes(links[start : start + id_size]), start + id_size + 1
            start = first + links[first - 1] * link_size
            for place in range(first, start, link_size) if item == main else ():
                if number := int.from_bytes(links[place : place + link_size]) & (1 << 8 * link_size - 1) - 1:
                    yield every[number - 1]


def annotated(stored: Stored, data: bytes) -> Stored:
    """Adds the colour tags and the pixels' shape, and notes the other pictures that go with this one."""
    found, has_profile = {}, False
    for name, body in properties(data):
        has_profile |= name == b"colr" and body[:4] in (b"prof", b"rICC")
        if name == b"colr" and body.startswith(b"nclx") and len(body) >= 8:
            found["cICP"] = colour.code_points(*struct.unpack_from(">HH", body, 4))
        elif name == b"clli" and len(body) == 4:  # PNG counts in 10⁻⁴ cd/m²
            found["cLLI"] = struct.pack(">II", *(10_000 * level for level in struct.unpack(">HH", body)))
        elif name == b"mdcv" and len(body) == 24:  # green, blue, red here; red first in PNG
            found["mDCV"] = body[8:12] + body[:8] + body[12:]
        elif name == b"pasp" and len(body) == 8:
            found["pHYs"] = metadata.shape_tag(*struct.unpack(">II", body))
    if has_profile:  # here, unlike in PNG, it outranks the code points
        found.pop("cICP", None)
    top = dict(boxes(data))
    lost = [loss for sign, loss in _OTHER_PICTURES.items() if sign in top.get(b"meta", b"")]
    lost += [losses.VIDEO if name == b"mpvd" else losses.block(name) for name in top if name not in _KNOWN]
    return stored.tagged(found).with_losses(*lost)
