"""What is dropped is gone, and is named."""

import io
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from mlic_jax.images import losses, metadata
from mlic_jax.images.formats.boxes import box
from mlic_jax.images.opened import from_pillow
from mlic_jax.images.reading import read_picture
from tests.helpers import CASES, photo, png_chunk, saved

IMAGE = photo(24, 32)
SECRET = b"the uncropped original"


def exif_with_thumbnail(orientation, as_strips):
    def directory(entries, link):
        return struct.pack("<H", len(entries)) + b"".join(struct.pack("<HHII", *e) for e in entries) + link

    first = directory([(0x10F, 2, 4, int.from_bytes(b"cam", "little")), (0x112, 3, 1, orientation)], b"\x26\0\0\0")
    strips = [(0x111, 3, 2, 68 | 72 << 16), (0x117, 3, 2, 4 | len(SECRET) - 4 << 16)]
    second = directory(strips if as_strips else [(0x201, 4, 1, 68), (0x202, 4, 1, len(SECRET))], bytes(4))
    return b"Exif\0\0II*\0\x08\0\0\0" + first + second + SECRET


@pytest.mark.parametrize("as_strips", [False, True])
def test_a_turned_photos_thumbnail_leaves_no_bytes(as_strips):
    exif = exif_with_thumbnail(6, as_strips)
    picture = read_picture(saved(IMAGE, "JPEG", exif=exif))
    (kept := Image.Exif()).load(picture.tags["exif"])
    assert dict(kept) == {0x10F: "cam", 0x112: 1} and not any(picture.tags["exif"][34:])
    assert picture.dropped == (losses.THUMBNAIL,) and metadata.stripped(picture).dropped == (losses.EXIF,)
    exif = exif_with_thumbnail(1, as_strips)
    assert read_picture(saved(IMAGE, "JPEG", exif=exif)).tags["exif"] == exif[6:]


def test_a_tiffs_mask_is_its_alpha():
    for picture in (
        read_picture(CASES / "reported/masked.tif"),
        from_pillow(Image.open(CASES / "reported/masked.tif")),
    ):
        np.testing.assert_array_equal(picture.alpha, Image.open(CASES / "reported/mask.png").convert("L"))
        np.testing.assert_array_equal(picture.colours, tifffile.imread(CASES / "reported/masked.tif", key=0))
        assert picture.dropped == ()


def test_a_mask_is_found_past_overviews_and_joins_alpha_or_is_named():
    def masked(pixels, mask):
        with tifffile.TiffWriter(buffer := io.BytesIO()) as file:
            for page, kind in ((pixels, 0), (pixels[::2, ::2], 1)):
                file.write(page, photometric="rgb", extrasamples=["unassalpha"], subfiletype=kind, metadata=None)
            file.write(mask, photometric="mask", subfiletype=4, metadata=None)
        return read_picture(buffer.getvalue(), keep_depth=True)

    pixels, mask = np.dstack([IMAGE, IMAGE[..., 0]]).astype("u2") * 257, IMAGE[..., 1] > IMAGE[..., 1].mean()
    np.testing.assert_array_equal(masked(pixels, mask).alpha, pixels[..., 3] * mask)
    assert masked(pixels, mask[1:]).dropped == (losses.MASK,)


def test_an_iphone_apps_png_is_read():
    picture = read_picture(CASES / "reported/apple.png")
    error = np.abs(picture.colours.astype(int) - np.asarray(Image.open(CASES / "reported/picture.png")))
    assert ((error - 1) * picture.alpha[..., None] <= 255).all()  # premultiplying lost that much
    assert picture.dropped == () and 0.3 < (picture.alpha == 255).mean() < 1


def with_segment(marker, body):
    return b"\xff\xd8" + struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body + saved(IMAGE, "JPEG")[2:]


def webp_with(chunk):
    body = saved(IMAGE, "WEBP", xmp=b"<a/>")[8:] + chunk
    return b"RIFF" + struct.pack("<I", len(body)) + body


PNG, GIF = saved(IMAGE), saved(IMAGE, "GIF")
_BLOCKS = {
    "georeferencing": (CASES / "reported/map.tif").read_bytes(),
    "Photoshop's clipping path": (CASES / "reported/clipping_path.tif").read_bytes(),
    "clipping path": (CASES / "reported/clipping_path.jpg").read_bytes(),
    "IPTC": with_segment(0xED, b"Photoshop 3.0\0008BIM\4\4\0\0\0\0\0\6\x1c\2\5\0\1a"),
    "content credentials": with_segment(0xEB, b"JP\0\1"),
    "(FLIR)": with_segment(0xE1, b"FLIR\0\1"),
    "(A)": with_segment(0xE5, b"A\x1b[2J\n"),
    "after the picture": saved(IMAGE, "JPEG") + SECRET,
    "data after": PNG + SECRET,
    "(sCAL)": PNG[:33] + png_chunk("sCAL", b"\0011\0001") + PNG[33:],
    "damaged metadata": PNG[:33] + png_chunk("eXIf", b"not EXIF") + PNG[33:],
    "damaged": PNG[:33] + png_chunk("tEXt", b"a\0b")[:-4] + bytes(4) + PNG[33:],
    "GDAL_NODATA": saved(IMAGE, "TIFF", tiffinfo={42113: "0"}),
    "(C2PA)": webp_with(b"C2PA\2\0\0\0ab"),
    "(uuid)": saved(IMAGE, "AVIF") + box(b"uuid", bytes(20)),
    "place on a map": saved(IMAGE, "JPEG2000") + box(b"uuid", bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")),
    "(asoc)": saved(IMAGE, "JPEG2000") + box(b"asoc", bytes(20)),
    "a GIF's XMP": GIF[:-1] + b"!\xff\x0bXMP DataXMP\0;",
    "comments": b"P5\n# a caption\n1 1\n255\n\0",
}


@pytest.mark.parametrize("words", _BLOCKS)
def test_any_block_of_metadata_that_is_dropped_is_named(words):
    (loss,) = read_picture(_BLOCKS[words]).dropped
    assert words in str(loss)
