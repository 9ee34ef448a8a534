import io
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from mlic_jax import MlicError
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images import export
from mlic_jax.images.opened import from_pillow
from mlic_jax.images.reading import read_picture
from tests.helpers import CASES, photo, saved

RGB = photo(24, 32)
GREY, DEEP = RGB[..., 1], RGB.astype("u2") * 257


def tiff(samples, **options):
    tifffile.imwrite(buffer := io.BytesIO(), samples, metadata=None, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "samples, options, wanted",
    [
        (DEEP, {"compression": "lzw", "predictor": True, "byteorder": ">"}, RGB),
        (DEEP.transpose(2, 0, 1), {"planarconfig": "separate", "photometric": "rgb", "tile": (16, 16)}, RGB),
        (65535 - DEEP[..., 1], {"photometric": "miniswhite"}, GREY),
        (GREY > 99, {"photometric": "miniswhite"}, (GREY <= 99) * 255),
        (RGB.astype("u4") * 0x01010101, {"photometric": "rgb", "bigtiff": True}, RGB),
        (RGB / np.float16(255), {"photometric": "rgb"}, RGB),
        (RGB / 255, {"photometric": "rgb", "compression": "zlib"}, RGB),
        (GREY, {"colormap": np.outer([1, 0, 1], np.arange(256) * 257).astype("u2")}, GREY[..., None] * [1, 0, 1]),
        (np.dstack([65535 - DEEP, 0 * GREY]), {"photometric": "separated"}, RGB),
        (np.dstack([DEEP // 3, 0 * DEEP[..., 0] + 21845]), {"extrasamples": [1]}, np.dstack([RGB, 0 * GREY + 85])),
        (
            np.dstack([RGB, GREY, 255 - GREY]),
            {"photometric": "rgb", "extrasamples": [0, 2]},
            np.dstack([RGB, 255 - GREY]),
        ),
    ],
)
def test_a_layout_is_read_rightly(samples, options, wanted):
    np.testing.assert_array_equal(read_picture(tiff(samples, **options)).pixels, wanted)


@pytest.mark.parametrize(
    "mode, compression", [("1", "group4"), ("YCbCr", "tiff_lzw"), ("YCbCr", "jpeg"), ("RGB", "jpeg"), ("LAB", "raw")]
)
def test_what_libtiff_wrote_is_read_rightly(mode, compression):
    data = saved(Image.fromarray(RGB).convert(mode), "TIFF", compression=compression)
    assert psnr(np.asarray(Image.open(io.BytesIO(data)).convert("RGB")), read_picture(data).rgb()) > 45


@pytest.mark.parametrize(
    "samples, options, complaint",
    [
        (GREY.astype("i2"), {}, "signed samples"),
        (GREY.astype("c8"), {}, "complex"),
        (GREY.astype("f4"), {}, "float samples from 0 to 1"),
        (GREY * np.float32("nan"), {}, "float samples from 0 to 1"),
        (GREY, {"photometric": "cfa"}, "CFA"),
        (RGB, {"extratags": [(50706, "B", 4, (1, 4, 0, 0))]}, "raw file"),
    ],
)
def test_another_is_refused_by_name(samples, options, complaint):
    with pytest.raises(MlicError, match=complaint):
        read_picture(tiff(samples, **options))


def test_twelve_bits_are_read_and_written_as_pillow_does():
    picture = read_picture(path := CASES / "grey_12_bits.tif", keep_depth=True)
    np.testing.assert_array_equal(picture.pixels, Image.open(path))
    np.testing.assert_array_equal(read_picture(path).pixels, np.rint(picture.pixels / 4095 * 255))
    for pixels in (picture.pixels, picture.pixels[:, :7]):
        data, _ = export.encode(picture._replace(pixels=pixels), "TIFF")
        np.testing.assert_array_equal(Image.open(io.BytesIO(data)), pixels)


def test_a_thumbnail_is_neither_the_picture_nor_a_further_frame():
    with tifffile.TiffWriter(buffer := io.BytesIO()) as writer:
        writer.write(RGB[::4, ::4], subfiletype=1)
        writer.write(RGB)
    picture = read_picture(buffer.getvalue())
    assert (picture.pixels == RGB).all() and picture.dropped == ()


def test_a_resolution_of_nought_over_nought_costs_nothing():
    data = tiff(RGB, resolution=(7777, 7777)).replace(struct.pack("<II", 7777, 1), bytes(8))
    assert (read_picture(data).pixels == RGB).all()


@pytest.mark.parametrize("name", ["grey_12_bits", "grey_white_is_zero", "planar_16_bits", "four_bands", "scan"])
def test_a_pillow_image_gives_what_its_file_does_until_it_is_changed(name):
    wanted = read_picture(path := CASES / f"{name}.tif")
    for source in (path, io.BytesIO(path.read_bytes())):
        with Image.open(source) as image:
            for _ in ("unread", "loaded"):
                picture = from_pillow(image)
                assert (picture.pixels == wanted.pixels).all() and picture.dropped == wanted.dropped
                image.load()
            image.paste(0, (0, 0, *image.size))
            assert np.ptp(from_pillow(image).pixels) == 0
