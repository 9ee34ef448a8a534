"""What each format lets a file say of its samples, colours and geometry is honoured, or named."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from mlic_jax import MlicError
from mlic_jax.images import colour, losses, metadata
from mlic_jax.images.formats.boxes import box, boxes
from mlic_jax.images.opened import from_pillow
from mlic_jax.images.reading import is_any_picture, read_picture
from tests.helpers import CASES, photo, png, saved

SCENE = CASES / "scene"
PICTURE = np.asarray(Image.open(SCENE / "picture.png"))
RGB = photo(24, 32)
WIDE = (SCENE / "wide.icc").read_bytes()
P3 = (0.3127, 0.329, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06)


def tiff(samples, **options):
    tifffile.imwrite(buffer := io.BytesIO(), samples, metadata=None, **options)
    return buffer.getvalue()


def rationals(code, values):
    return code, "2I", len(values), [n for value in values for n in (round(value * 10000), 10000)]


def jp2(samples, bits=None, **header):
    """With these boxes added to its header, or in the place of its own."""
    space = imagecodecs.JPEG2K.CLRSPC.SRGB if samples.ndim == 3 else imagecodecs.JPEG2K.CLRSPC.GRAY
    top = dict(boxes(imagecodecs.jpeg2k_encode(samples, bitspersample=bits, colorspace=space, mct=False)))
    inner = dict(boxes(top[b"jp2h"])) | {name.ljust(4).encode(): body for name, body in header.items()}
    top[b"jp2h"] = b"".join(box(*each) for each in inner.items())
    return b"".join(box(*each) for each in top.items())


def channels(*rows):
    return struct.pack(f">H{3 * len(rows)}H", len(rows), *(n for row in rows for n in row))


def shape_of(data):
    return metadata.shape_of(metadata.stripped(read_picture(data)).tags)


def test_a_deep_jpeg_2000_is_the_picture():
    picture = read_picture(SCENE / "deep_rgb.jp2")
    assert (picture.pixels == PICTURE).all() and picture.dropped == (losses.BIT_DEPTH,)


@pytest.mark.parametrize("bits", [4, 9, 12, 16])
@pytest.mark.parametrize("planes", [1, 4])
def test_jpeg_2000_keeps_white_white_at_any_depth_with_or_without_a_sign(bits, planes):
    white = 2**bits - 1
    samples = np.resize([0, white, white // 3, white, 1], (8, 8, planes)).squeeze()
    size = 1 if bits <= 8 else 2
    for stored in (samples.astype(f"u{size}"), (samples - 2 ** (bits - 1)).astype(f"i{size}")):
        for data in (jp2(stored, bits), imagecodecs.jpeg2k_encode(stored, bitspersample=bits, codecformat="j2k")):
            assert (read_picture(data).pixels == np.rint(samples / white * 255)).all()
            assert bits < 8 or (read_picture(data, keep_depth=True).pixels == samples).all()


def test_jpeg_2000_channels_are_what_the_file_says():
    backwards = channels((0, 0, 3), (1, 0, 2), (2, 0, 1))
    assert (read_picture(jp2(RGB[..., ::-1].copy(), cdef=backwards)).pixels == RGB).all()
    four, colours = np.dstack([RGB // 3, 0 * RGB[..., 0] + 85]), ((0, 0, 1), (1, 0, 2), (2, 0, 3))
    assert (read_picture(jp2(four, cdef=channels(*colours, (3, 2, 0)))).colours == RGB // 3 * 3).all()
    other = read_picture(jp2(four, cdef=channels(*colours, (3, 65535, 65535))))
    assert other.alpha is None and other.dropped == (losses.extra_bands(4, more=False),)
    table = np.outer(np.arange(256), [1, 0, 1]).astype("u1")
    palette = {
        "pclr": b"\1\0\3\7\7\7" + table.tobytes(),
        "cmap": b"\0\0\1\0\0\0\1\1\0\0\1\2",
        "colr": b"\1\0\0\0\0\0\x10",
    }
    assert (read_picture(jp2(RGB[..., 0].copy(), **palette)).pixels == table[RGB[..., 0]]).all()
    inks = jp2(np.dstack([255 - RGB, 0 * RGB[..., 0]]), colr=b"\1\0\0\0\0\0\x0c", cdef=channels(*colours, (3, 0, 4)))
    assert (read_picture(inks).pixels == RGB).all()
    with pytest.raises(MlicError, match="colour space Lab"):
        read_picture(jp2(RGB, colr=b"\1\0\0\0\0\0\x0e"))
    with pytest.raises(MlicError, match="damaged"):
        read_picture(jp2(RGB)[:-99])


@pytest.mark.parametrize("name", ["profile.jp2", "profile.bmp"])
def test_a_profile_is_kept_and_not_applied(name):
    picture = read_picture(SCENE / name)
    assert picture.profile == WIDE and (picture.pixels == PICTURE).all() and not picture.dropped


def test_primaries_and_curves_in_tiff_and_bmp_are_kept():
    tagged = [rationals(318, P3[:2]), rationals(319, P3[2:])]
    np.testing.assert_allclose(colour.values(read_picture(tiff(RGB, extratags=tagged)).tags["cHRM"]), P3)
    linear = read_picture(tiff(RGB, extratags=[(301, "H", 256, np.arange(256, dtype="u2") * 257)])).profile
    shown = imagecodecs.cms_transform(
        np.full((1, 1, 3), 55, "u1"), linear, imagecodecs.cms_profile("srgb"), colorspace="rgb", outcolorspace="rgb"
    )
    assert (shown == 128).all()  # the sRGB value of 55/255 of white's light

    data = bytearray((SCENE / "profile.bmp").read_bytes())
    xyz = [round(2**30 * v) for x, y in zip(P3[2::2], P3[3::2], strict=True) for v in (x, y, 1 - x - y)]
    data[70:122] = struct.pack("<I9i3I", 0, *xyz, *[round(1.8 * 2**16)] * 3)
    found = read_picture(bytes(data)).tags
    np.testing.assert_allclose(
        [*colour.values(found["cHRM"]), *colour.values(found["gAMA"])], [*P3, 1 / 1.8], atol=1e-4
    )


@pytest.mark.parametrize(
    "data, named",
    [
        (tiff(RGB, extratags=[rationals(532, [16, 235] * 3)]), "range of the samples"),
        (tiff(RGB, extratags=[(301, "H", 768, np.arange(768, dtype="u2"))]), "transfer function"),
        (tiff(RGB, extratags=[rationals(286, [2])]), "position"),
        (png(1, 1, 8, 0, [b"\0"], oFFs=bytes(range(9))), "position"),
        (jp2(RGB, colr=b"\1\0\0\0\0\0\x15"), "ROMM"),
        ((SCENE / "profile.bmp").read_bytes().replace(b"DEBM", b"KNIL"), "another file"),
        ((SCENE / "profile.bmp").read_bytes()[:-9], "damaged ICC"),
        ((SCENE / "cropped.avif").read_bytes().replace(b"clap\0\0\0@", b"clap\0\0\1@"), "crop"),
        (b"qoif\0\0\0\1\0\0\0\1\3\1\xfe\1\2\3" + bytes(7) + b"\1", "linear"),
        (b"P5 1 1 255 a" * 2, "further frames"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_honoured_is_named(data, named):
    (loss,) = read_picture(data).dropped
    assert named in str(loss)


@pytest.mark.parametrize(
    "bits, masks, pixels, wanted",
    [
        (16, (0x7C00, 0x3E0, 0x1F, 0x8000), (0x7C00, 0x801F), [[255, 0, 0, 0], [0, 0, 255, 255]]),
        (16, (0x7C00, 0x3E0, 0x1F, 0x8000), (0x7C00, 0x1F), [[255, 0, 0], [0, 0, 255]]),
        (16, (0xF00, 0xF0, 0xF, 0), (0xF123, 0x0F00), [[17, 34, 51], [255, 0, 0]]),
        (32, (0x3FF << 20, 0x3FF << 10, 0x3FF, 0), (5 << 20 | 6 << 10 | 7, 1023), [[5, 6, 7], [0, 0, 1023]]),
    ],
)
def test_a_bmp_may_put_its_samples_in_any_bits(bits, masks, pixels, wanted):
    rows = np.array(pixels, f"<u{bits // 8}")[::-1, None].view("u1")  # from the bottom up
    header = struct.pack("<2s8xI I2i2HI20x 4I", b"BM", 70, 56, 1, 2, 1, bits, 3, *masks)
    data = header + b"".join(row.tobytes().ljust(4, b"\0") for row in rows)
    assert read_picture(data, keep_depth=True).pixels[:, 0].tolist() == wanted


def test_an_avif_is_cropped():
    assert np.abs(read_picture(SCENE / "cropped.avif").pixels - PICTURE[:40, :64].astype(int)).mean() < 3


@pytest.mark.parametrize("bits", [10, 12])
def test_deep_avif_and_ppm_keep_every_sample(bits):
    samples = np.random.default_rng(0).integers(0, 2**bits, (8, 8, 3), "u2")
    header = f"8 8 # a comment\n{2**bits - 1}\n".encode()
    binary, text = samples.astype(">u2").tobytes(), " ".join(map(str, samples.ravel())).encode()
    avif = imagecodecs.avif_encode(samples, 100, bitspersample=bits)
    for data in (avif, b"P6 " + header + binary, b"P3 " + header + text):
        picture = read_picture(bytes(data), keep_depth=True)
        notes = () if data is avif else (losses.COMMENTS,)
        assert (picture.bits, picture.dropped) == (bits, notes) and (picture.pixels == samples).all()
        assert read_picture(bytes(data)).dropped == (*notes, losses.BIT_DEPTH)


def test_a_gif_keeps_its_profile():
    gif, blocks = saved(RGB, "GIF"), [b"ICCRGBG1012", WIDE[:255], WIDE[255:510], WIDE[510:], b""]
    start = 13 + (6 << (gif[10] & 7))  # past the palette
    extension = b"!\xff" + b"".join(bytes([len(block)]) + block for block in blocks)
    picture = read_picture(gif[:start] + extension + gif[start:])
    assert picture.profile == WIDE and (picture.pixels == read_picture(gif).pixels).all()


def test_what_a_gif_frame_leaves_uncovered_is_transparent():
    covered = np.zeros((96, 136), bool)
    covered[16:80, 20:116] = True
    assert (read_picture(SCENE / "margin.gif").alpha == 255 * covered).all()


def test_oblong_pixels_are_kept_and_turn_with_the_picture():
    assert shape_of(SCENE / "oblong_pixels.tif") == pytest.approx(98 / 204, 1e-3)
    turned, gif, jpeg = Image.Exif(), saved(RGB, "GIF"), saved(RGB, "JPEG")
    turned[metadata.ORIENTATION] = 6
    for twice_as_wide in (
        png(1, 1, 8, 0, [b"\0"], pHYs=struct.pack(">IIB", 1, 2, 0)),
        tiff(RGB, resolution=(1, 2), resolutionunit="none"),
        gif[:12] + bytes([113]) + gif[13:],
        jpeg[:13] + struct.pack(">BHH", 0, 1, 2) + jpeg[18:],
        saved(RGB, "BMP", dpi=(100, 200)),
        jp2(RGB, res=box(b"resc", struct.pack(">4H2b", 2, 1, 1, 1, 3, 3))),
        *(saved(RGB, kind, dpi=(200, 100), exif=turned) for kind in ("JPEG", "PNG", "TIFF")),
        saved(RGB[..., 0] > 99, "TIFF", dpi=(200, 100), exif=turned, compression="group4"),
    ):
        assert shape_of(twice_as_wide) == pytest.approx(2, 1e-3)


def test_exif_turns_its_resolution_with_the_picture():
    exif = Image.Exif()
    exif.update({metadata.ORIENTATION: 8, 0x11A: 200.0, 0x11B: 100.0, 0x128: 2})
    picture = read_picture(saved(RGB, "WEBP", exif=exif))
    exif.load(picture.tags["exif"])
    assert (exif[0x11A], exif[0x11B], metadata.shape_of(picture.tags)) == (100, 200, 2)


def test_raw_files_are_refused_whatever_their_names(tmp_path):
    preview = (SCENE / "preview_only.iiq").read_bytes()
    with tifffile.TiffWriter(mosaic := io.BytesIO()) as writer:
        writer.write(RGB, subifds=1)
        writer.write(RGB[..., 0], photometric="cfa")
    starts = b"\0\0\0\x18ftypcrx ", b"FUJIFILMCCD-RAW ", b"IIU\0\x18\0\0\0", b"IIRO\x08\0\0\0"
    for data in (preview, preview.replace(b"IIIICwaR", bytes(8)), mosaic.getvalue(), *starts):
        (path := tmp_path / "file").write_bytes(data)
        with pytest.raises(MlicError, match="raw file"):
            read_picture(path)
        assert is_any_picture(path)


@pytest.mark.parametrize("name", ["deep_rgb.jp2", "profile.jp2", "profile.bmp", "cropped.avif", "margin.gif"])
def test_a_pillow_image_gives_what_its_file_does(name):
    wanted = read_picture(SCENE / name)
    with Image.open(SCENE / name) as image:
        for _ in ("unread", "loaded"):
            picture = from_pillow(image)
            assert picture[1:] == wanted[1:] and np.array_equal(picture.pixels, wanted.pixels)
            image.load()


def test_what_the_caller_changes_in_a_pillow_image_outranks_its_file():
    image = Image.open(io.BytesIO(saved(RGB, "JPEG", icc_profile=WIDE, xmp=b"<x/>")))
    del image.info["icc_profile"], image.info["xmp"]
    image.draft(None, (16, 12))
    picture = from_pillow(image)
    assert (picture.pixels.shape, picture.profile, picture.tags) == ((12, 16, 3), b"", {})
