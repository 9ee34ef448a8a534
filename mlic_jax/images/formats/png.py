"""PNG, and its chunks in and out."""

import contextlib
import struct
import zlib
from collections.abc import Iterator, Mapping

import numpy as np

from mlic_jax.images import losses, tags
from mlic_jax.images.formats import decoder
from mlic_jax.images.limits import MAX_TAG_BYTES
from mlic_jax.images.losses import Loss
from mlic_jax.images.stored import Stored, unmultiplied

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PIXELS = ("IHDR", "PLTE", "tRNS", "IDAT", "IEND")
# Hints for a decoder, a frame's timing, the file's time, and ImageMagick's canvas.
_ROUTINE = ("bKGD", "CgBI", "fcTL", "hIST", "iDOT", "sBIT", "sPLT", "sRGB", "tIME", "caNv", "orNT", "vpAg")
_XMP = b"XML:com.adobe.xmp"
_ROUTINE_TEXT = (b"software", b"date:", b"creation time", b"create-date", b"modify-date", b"exif:", b"png:")
_GREY, _RGB, _RGBA = 0, 2, 6  # colour types


def _chunks(data: bytes) -> Iterator[tuple[str, memoryview]]:
    """Lists each chunk's name, and the whole of it."""
    start, name = len(SIGNATURE), ""
    while start + 8 <= len(data) and name != "IEND":
        name, end = data[start + 4 : start + 8].decode("latin-1"), start + 12 + int.from_bytes(data[start : start + 4])
        yield name, memoryview(data)[start:end]
        start = end


def _inflate(data: bytes) -> bytes:
    with contextlib.suppress(zlib.error):
        inflater = zlib.decompressobj()
        result = inflater.decompress(data, MAX_TAG_BYTES + 1)
        return result if inflater.eof or len(result) > MAX_TAG_BYTES else b""
    return b""


def _text(name: str, body: bytes) -> tuple[bytes, bytes]:
    key, _, rest = body.partition(b"\0")
    if name == "iTXt":
        text = rest[2:].split(b"\0", 2)[-1]
        return key, _inflate(text) if rest.startswith(b"\1") else text
    return key, _inflate(rest[1:]) if name == "zTXt" else rest


def _notes(data: bytes) -> tuple[bytes, dict[str, bytes], list[Loss]]:
    """Returns the profile, the tags, and what else there is."""
    profile, found, others, is_srgb, name = b"", {}, {}, False, ""
    for name, chunk in _chunks(data):
        if name in _PIXELS:
            continue
        if zlib.crc32(chunk[4:-4]) != int.from_bytes(chunk[-4:]):
            others[losses.DAMAGED_METADATA] = True
            continue
        body = bytes(chunk[8:-4])
        is_srgb |= name == "sRGB"
        if name == "iCCP":
            profile = _inflate(body.partition(b"\0")[2][1:])
            others[losses.DAMAGED_PROFILE] = not profile
        elif name == "acTL":
            others[losses.FRAMES] = int.from_bytes(body[:4]) > 1
        elif name == "fdAT":  # also where the only frame is not the still picture
            others[losses.FRAMES] = True
        elif name == "oFFs":
            others[losses.POSITION] = any(body[:8])
        elif name == "eXIf":
            found["exif"] = body
        elif name in (*tags.COLOUR, "pHYs"):
            found[name] = body
        elif name in ("tEXt", "zTXt", "iTXt"):
            key, text = _text(name, body)
            if key == _XMP:
                found["xmp"] = text
            elif key in (b"Raw profile type exif", b"Raw profile type APP1"):  # ImageMagick's: three lines, then hex
                with contextlib.suppress(ValueError):
                    found.setdefault("exif", bytes.fromhex(text.split(b"\n", 3)[-1].decode()))
            elif not key.lower().startswith(_ROUTINE_TEXT):
                others[losses.TEXT] = True
        elif name not in _ROUTINE:
            others[losses.block(name)] = True
    others[losses.TRAILER] = bool(data.rpartition(b"IEND\xaeB`\x82")[2].strip(b"\0\r\n")) and name == "IEND"
    found = {name: value for name, value in found.items() if not (is_srgb and name in ("gAMA", "cHRM"))}
    return profile, found, [what for what, there in others.items() if there]


def read(data: bytes) -> Stored:
    profile, found, others = _notes(data)
    chunks = [(name, chunk) for name, chunk in _chunks(data) if name in _PIXELS]
    # In an iPhone app, the stream has no zlib header, blue comes first, and alpha is premultiplied.
    is_apples = data[12:16] == b"CgBI"
    if is_apples:
        first = next((i for i, (name, _) in enumerate(chunks) if name == "IDAT"), 0)
        chunks.insert(first, ("IDAT", memoryview(_chunk("IDAT", b"\x78\x9c"))))
    image = decoder.open_image(b"".join([SIGNATURE, *(chunk for _, chunk in chunks)]), "PNG")
    bodies = {name: chunk[8:-4] for name, chunk in chunks}
    depth, colour_type = bodies["IHDR"][8:10]
    if depth == 16 and colour_type != _GREY:  # Pillow would keep only the high bytes
        import imagecodecs

        with decoder.decoding(), decoder.quiet("imagecodecs"):
            opaque = b"".join([SIGNATURE, *(chunk for name, chunk in chunks if name != "tRNS")])
            stored = Stored(imagecodecs.png_decode(opaque), 65535, profile=profile)
    else:
        stored = decoder.samples_of(image, profile)
    if is_apples and colour_type in (_RGB, _RGBA):
        samples = np.dstack([stored.samples[..., 2::-1], stored.samples[..., 3:]])
        stored = stored._replace(samples=unmultiplied(samples, stored.white) if colour_type == _RGBA else samples)
    if "tRNS" in bodies and colour_type in (_GREY, _RGB):
        key = np.frombuffer(bodies["tRNS"], ">u2", min(len(bodies["tRNS"]) // 2, 1 + colour_type))
        stored = decoder.with_colour_key(stored, key.astype(int), depth)
    return stored.tagged(found).with_losses(*others)


def with_tags(data: bytes, found: Mapping[str, bytes], profile: bytes = b"", significant: bytes = b"") -> bytes:
    """Inserts these chunks after a PNG file's header. `significant` is the bits that count, for each plane."""
    bodies = {name: value for name, value in found.items() if name in (*tags.COLOUR, "pHYs")}
    if profile:
        bodies["iCCP"] = b"ICC Profile\0\0" + zlib.compress(profile)
    if significant:
        bodies["sBIT"] = significant
    if "exif" in found:
        bodies["eXIf"] = found["exif"]
    if "xmp" in found:
        bodies["iTXt"] = _XMP + bytes(5) + found["xmp"]
    return b"".join([data[:33], *(_chunk(*each) for each in bodies.items()), memoryview(data)[33:]])


def _chunk(name: str, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name.encode() + body + struct.pack(">I", zlib.crc32(name.encode() + body))
