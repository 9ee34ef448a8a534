import io
import warnings

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps

from mlic_jax import MlicError
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images import losses
from mlic_jax.images.metadata import stripped
from mlic_jax.images.reading import is_image, read_picture
from tests.helpers import SHARED, needs_shared, photo, png, saved

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP", "PPM", "GIF", "JPEG", "WEBP", "AVIF"])
def test_formats_are_known_by_content(kind, tmp_path):
    (path := tmp_path / "picture.dat").write_bytes(saved(photo(), kind, **{"quality": 95} if kind == "JPEG" else {}))
    picture = read_picture(path)
    assert is_image(path) and picture.dropped == ()
    assert psnr(photo(), picture.pixels) > (99 if kind in ("PNG", "TIFF", "BMP", "PPM") else 30)


@pytest.mark.parametrize("colour_type, channels", [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_sixteen_bits_are_scaled_with_a_warning(colour_type, channels):
    samples = np.random.default_rng(0).integers(0, 65536, (3, 50, channels)).astype(">u2")
    picture = read_picture(png(50, 3, 16, colour_type, [row.tobytes() for row in samples]))
    assert (picture.pixels == np.round(samples / 257).squeeze()).all() and picture.dropped == (losses.BIT_DEPTH,)


@pytest.mark.parametrize(
    "data, wanted",
    [
        (b"P5 2 1 65535 \x80\x80\xff\xff", [[128, 255]]),
        (b"P6 1 1 65535 \x80\x80\xff\xff\0\0", [[[128, 255, 0]]]),
        (saved(np.array([[32896, 65535]], "u2"), "TIFF"), [[128, 255]]),
        (saved(np.array([[0.2, 1]], "f4"), "TIFF"), [[51, 255]]),
    ],
)
def test_other_deep_formats_are_scaled_too(data, wanted):
    picture = read_picture(data)
    assert picture.pixels.tolist() == wanted and picture.dropped == (losses.BIT_DEPTH,)


@pytest.mark.parametrize(
    "depth, colour_type, row, key, alpha",
    [
        (1, 0, b"\x80", b"\0\1", [0, 255]),
        (2, 0, b"\x90", b"\0\2", [0, 255]),
        (4, 0, b"\x1f", b"\0\x0f", [255, 0]),
        (8, 0, b"\7\x08", b"\0\7", [0, 255]),
        (16, 0, b"\1\2\1\3", b"\1\2", [0, 255]),
        (8, 2, b"\1\2\3\1\2\4", b"\0\1\0\2\0\4", [255, 0]),
        (16, 2, b"\1\1\2\2\3\3\1\1\2\2\3\4", b"\1\1\2\2\3\3", [0, 255]),
    ],
)
def test_a_transparent_colour_becomes_alpha(depth, colour_type, row, key, alpha):
    pixels = read_picture(png(2, 1, depth, colour_type, [row], tRNS=key)).pixels
    assert pixels.shape == (1, 2, 2 + colour_type) and pixels[0, :, -1].tolist() == alpha


def test_palettes_cmyk_and_bilevel_images_keep_their_colours():
    image = Image.fromarray(photo())
    assert (read_picture(saved(image.quantize())).pixels == np.asarray(image.quantize().convert("RGB"))).all()
    assert (read_picture(saved(image.convert("L").convert("P"))).pixels == np.asarray(image.convert("L"))).all()
    assert np.unique(read_picture(saved(image.convert("1"))).pixels).tolist() == [0, 255]
    cmyk = read_picture(saved(image.convert("CMYK"), "JPEG", quality=95, icc_profile=SRGB))
    assert (
        psnr(photo(), cmyk.pixels) > 35 and cmyk.profile == b"" and cmyk.dropped[-1] == losses.converted("CMYK", False)
    )


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "JPEG", "WEBP", "AVIF"])
def test_every_orientation_is_applied_once(kind):
    for orientation in range(1, 9):
        image = Image.fromarray(photo(48, 32))
        image.getexif()[0x0112] = orientation
        picture = read_picture(saved(image, kind, exif=image.getexif().tobytes(), icc_profile=SRGB))
        assert psnr(np.asarray(ImageOps.exif_transpose(image)), picture.pixels) > 28
        assert (picture.profile, picture.dropped) == (SRGB, ())


def test_what_is_dropped_is_named():
    image, exif = Image.fromarray(photo()), Image.Exif()
    exif[0x010F] = "a camera"
    commented = saved(image, "JPEG", exif=exif, comment="hello")
    assert stripped(read_picture(commented)).dropped == (losses.COMMENTS, losses.EXIF)
    frames = saved(image, "GIF", save_all=True, append_images=[image.rotate(9), image.rotate(90)])
    assert read_picture(frames).dropped == (losses.FRAMES,)


def test_damaged_and_foreign_files_are_refused():
    for data in (b"", b"hello", b"%!PS-Adobe-3.0 EPSF-3.0\n", saved(photo())[:2000], saved(photo(), "JPEG")[:1500]):
        with pytest.raises(MlicError):
            read_picture(data)


def test_our_pixel_limit_replaces_pillows(monkeypatch):
    with pytest.raises(MlicError, match="250 megapixels"):
        read_picture(png(20000, 20000, 8, 2, []))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    with warnings.catch_warnings(action="error"):
        assert read_picture(saved(photo(), "TIFF")).pixels.shape == (128, 96, 3)
    with pytest.raises(Image.DecompressionBombError):
        Image.open(io.BytesIO(saved(photo())))


@needs_shared
def test_the_format_samples_agree_with_their_twins():
    formats = SHARED / "formats"
    for interlaced in sorted(formats.glob("pngsuite/basi*.png")):
        plain = interlaced.with_name(interlaced.name.replace("basi", "basn"))
        assert (read_picture(interlaced).pixels == read_picture(plain).pixels).all()
    upright, *others = (read_picture(path).pixels for path in sorted(formats.glob("exif/*.jpg")))
    assert all(psnr(upright, other) > 22 for other in others)  # each shows its own number
    for path in formats.glob("pngsuite/tb*.png"):
        assert read_picture(path).pixels[..., -1].min() == 0, path
