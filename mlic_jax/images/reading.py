"""Reads pictures as people save them, into upright 8-bit arrays, and says what that leaves behind."""

import contextlib
import re
import warnings
from pathlib import Path

from PIL import Image

from mlic_jax.errors import MlicError
from mlic_jax.images import colour, metadata, tags
from mlic_jax.images.formats import decoder, heif, jpeg, png
from mlic_jax.images.formats.decoder import UnreadableError
from mlic_jax.images.limits import MAX_TAG_BYTES, check_size
from mlic_jax.images.picture import Picture

# How each format starts. Pillow knows more, but some run other programs, or take any bytes for an image.
FORMATS = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "WEBP": rb"RIFF....WEBP",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "BMP": rb"BM.{12}[\x0c-\x7c]\0\0\0",
    "GIF": rb"GIF8[79]a",
    "PPM": rb"P[1-6f]\s+[#\d]",
    "AVIF": rb"....ftyp(....){0,8}avi[fs]",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)",
    "JPEG2000": rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ",
    "QOI": rb"qoif",
}
_SUFFIXES = (
    ".png .apng .jpg .jpeg .jfif .webp .tif .tiff .bmp .gif .ppm .pgm .pbm .pnm .avif .jp2 .qoi .heic .heif .hif .jxl"
)
_SIDECARS = ".txt .json .jsonl .xml .xmp .csv .tsv .md .yaml .yml .cls .npy .npz .caption"
_START = 64  # bytes that tell the formats apart


def _format_of(start: bytes) -> str | None:
    return next((name for name, pattern in FORMATS.items() if re.match(pattern, start, re.DOTALL)), None)


def has_image_suffix(name: str) -> bool:
    return Path(name).suffix.lower() in _SUFFIXES.split()


def is_listed(path: Path) -> bool:
    """`is_image` for a large set, where opening a caption or a label beside every picture would take too long."""
    return path.suffix.lower() not in _SIDECARS.split() and is_image(path)


def is_image(path: Path) -> bool:
    """True for an image under any name, and for a file named as one, so that a damaged one gets reported."""
    if has_image_suffix(path.name):
        return True
    try:
        with path.open("rb") as file:
            return _format_of(file.read(_START)) is not None
    except OSError:
        return True


def read_picture(source: Path | bytes, least_side: int = 0) -> Picture:
    """`least_side` lets a JPEG be scaled down as it is decoded, to no shorter a side."""
    if isinstance(source, bytes):
        data = source
    else:
        with open(source, "rb") as file:
            data = file.read(_START)
            data += file.read() if _format_of(data) else b""
    kind = _format_of(data[:_START])
    if kind is None:
        raise UnreadableError(f"not a readable image; the known formats are {', '.join(FORMATS)}")
    if kind == "TIFF":
        return _read_tiff(data)
    if kind == "HEIC":
        return _finished(heif.read_heic(data), orientation=1)
    if kind == "JPEG":
        return _finished(jpeg.read(data, least_side))
    if kind in ("PNG", "AVIF"):
        return _finished(png.read(data) if kind == "PNG" else heif.read_avif(data))
    return _finished(decoder.picture_of(decoder.open_image(data, kind)))


def _read_tiff(data: bytes, frame: int | None = None) -> Picture:
    from mlic_jax.images.formats import tiff  # tifffile is slow to import

    return _finished(tiff.read(data, frame), orientation=1)


def _finished(picture: Picture, orientation: int | None = None) -> Picture:
    """Upright, and with only the tags that are sound and say something."""
    exif, found, dropped = metadata.Exif(picture.tags.get("exif", b"")), dict(picture.tags), list(picture.dropped)
    found["exif"] = exif.upright() if exif.sound else b""
    found["xmp"] = metadata.upright_xmp(found.get("xmp", b""))
    for title, value in (("an ICC profile", picture.profile), ("EXIF", found["exif"]), ("XMP", found["xmp"])):
        if len(value) > MAX_TAG_BYTES:
            dropped.append(f"{title} past the limit of {MAX_TAG_BYTES >> 20} MB")
    profile = picture.profile if len(picture.profile) <= MAX_TAG_BYTES else b""
    found = {name: value for name, value in found.items() if tags.fits(name, value)}
    if exif.adobe_rgb and not picture.grey:
        found = colour.ADOBE_RGB | found
    finished = Picture(picture.pixels, profile, tuple(dict.fromkeys(dropped)), colour.in_force(found, bool(profile)))
    return finished.turned(orientation or exif.get(metadata.ORIENTATION))


def from_pillow(image: Image.Image) -> Picture:
    """What its file gives, as far as the image still has one and has not been changed since it was opened."""
    check_size(*image.size)
    data, unread = _file_of(image), bool(getattr(image, "tile", None))
    if image.format == "TIFF" and data and (unread or _is_unchanged(image, data)):
        return _read_tiff(data, image.tell())
    profile = metadata.as_bytes(image.info.get("icc_profile"))
    if data and unread and image.tell() == 0 and image.format == "PNG":
        picture = png.read(data)._replace(profile=profile)
    else:
        try:
            picture = decoder.picture_of(image)
        except UnreadableError:
            if not data or image.format not in ("JPEG", "MPO") or image.tell():
                raise
            picture = jpeg.read(data)
    if data and image.format == "PNG":  # Pillow does not know the newer colour tags
        picture = picture._replace(tags={**png.notes(data)[1], **{k: v for k, v in picture.tags.items() if v}})
    elif data and image.format in ("AVIF", "HEIF"):
        found, others = heif.notes(data)
        picture = picture._replace(tags={**picture.tags, **found}).without(*others)
    return _finished(picture, _orientation_of(image))


def _file_of(image: Image.Image) -> bytes:
    """The bytes that the image was opened from, if they can still be had."""
    for file in (getattr(image, "fp", None), getattr(image, "_fp", None)):
        with contextlib.suppress(AttributeError, OSError, ValueError):  # it is closed once the image is loaded
            place = file.tell()  # type: ignore[union-attr]
            file.seek(0)  # type: ignore[union-attr]
            data = file.read()  # type: ignore[union-attr]
            file.seek(place)  # type: ignore[union-attr]
            return data
    with contextlib.suppress(AttributeError, OSError, TypeError):
        return Path(image.filename).read_bytes()  # type: ignore[attr-defined]
    return b""


def _is_unchanged(image: Image.Image, data: bytes) -> bool:
    with contextlib.suppress(MlicError, EOFError):
        fresh = decoder.open_image(data, "TIFF")
        fresh.seek(image.tell())
        return (decoder.load(fresh).size, fresh.mode, fresh.tobytes()) == (image.size, image.mode, image.tobytes())
    return False


def _orientation_of(image: Image.Image) -> int | None:
    """The caller may have changed it. But Pillow would also take one from XMP, which viewers do not."""
    if image.format == "TIFF":  # Pillow has applied it
        return 1
    if image.info.get("xmp") or image.info.get("XML:com.adobe.xmp"):
        return None
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        orientation = image.getexif().get(metadata.ORIENTATION, 1)
        return orientation if isinstance(orientation, int) else None
    return None
