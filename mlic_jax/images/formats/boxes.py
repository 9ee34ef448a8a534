"""The boxes that AVIF, HEIC and JPEG 2000 files are made of."""

import struct
from collections.abc import Iterator


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Lists each box's name and body. The body of `mdat`, which is large, is left out."""
    start = 0
    while start + 8 <= len(data):
        size, name = struct.unpack_from(">I4s", data, start)
        header = 16 if size == 1 else 8
        size = int.from_bytes(data[start + 8 : start + 16]) if size == 1 else size or len(data) - start
        yield name, data[start + header : start + size] if name != b"mdat" else b""
        start += max(size, header)


def box(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body) + 8, name) + body
