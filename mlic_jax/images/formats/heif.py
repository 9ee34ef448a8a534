"""The container that AVIF and HEIC share."""

import contextlib
import struct
from collections.abc import Iterator

from mlic_jax.images import colour, losses
from mlic_jax.images.losses import Loss


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = 0
    while start + 8 <= len(data):
        size, name = struct.unpack_from(">I4s", data, start)
        header = 16 if size == 1 else 8
        size = int.from_bytes(data[start + 8 : start + 16]) if size == 1 else size or len(data) - start
        yield name, data[start + header : start + size] if name != b"mdat" else b""
        start += max(size, header)


def _properties(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Those of the main picture, and not of its alpha, thumbnail or gain map (ISO/IEC 23008-12, 9.3)."""
    with contextlib.suppress(KeyError, IndexError):
        meta = dict(_boxes(dict(_boxes(data))[b"meta"][4:]))
        inner, main = dict(_boxes(meta[b"iprp"])), int.from_bytes(meta[b"pitm"][4:])
        every, links = list(_boxes(inner[b"ipco"])), inner[b"ipma"]
        id_size, link_size, start = 4 if links[0] else 2, 2 if links[3] & 1 else 1, 8
        while start < len(links):
            item, first = int.from_bytes(links[start : start + id_size]), start + id_size + 1
            start = first + links[first - 1] * link_size
            for place in range(first, start, link_size) if item == main else ():
                if number := int.from_bytes(links[place : place + link_size]) & (1 << 8 * link_size - 1) - 1:
                    yield every[number - 1]


def notes(data: bytes) -> tuple[dict[str, bytes], list[Loss]]:
    """The colour tags, and what else there is."""
    found, others, has_profile = {}, [], False
    for name, body in _properties(data):
        has_profile |= name == b"colr" and body[:4] in (b"prof", b"rICC")
        if name == b"colr" and body.startswith(b"nclx") and len(body) >= 8:
            found["cICP"] = colour.code_points(*struct.unpack_from(">HH", body, 4))
        elif name == b"clli" and len(body) == 4:  # PNG counts in 10⁻⁴ cd/m²
            found["cLLI"] = struct.pack(">II", *(10_000 * level for level in struct.unpack(">HH", body)))
        elif name == b"mdcv" and len(body) == 24:  # green, blue, red here; red first in PNG
            found["mDCV"] = body[8:12] + body[:8] + body[12:]
        elif name == b"pixi" and max(body[5:], default=8) > 8:
            others.append(losses.BIT_DEPTH)
    if has_profile:  # here, unlike in PNG, it outranks the code points
        found.pop("cICP", None)
    return found, others
