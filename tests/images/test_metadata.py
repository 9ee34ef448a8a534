import io
import random
import struct
import sys
import zlib

import numpy as np
import pytest
from PIL import Image, ImageCms

from mlic_jax import MlicError
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images import colour, export, losses, metadata
from mlic_jax.images.formats import decoder
from mlic_jax.images.opened import from_pillow
from mlic_jax.images.reading import read_picture
from tests.fuzz import mutate
from tests.helpers import CASES, photo, png_chunk, saved

IMAGE = photo(24, 32)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:title="A caption"/></x:xmpmeta>'


def camera_exif(orientation=None):
    exif = Image.Exif()
    exif.update({0x010F: "a camera", 0x011A: 72.0, 0x011B: 72.0, 0x0128: 2, 0x8769: {0x9003: "2001:02:03 04:05:06"}})
    if orientation:
        exif[metadata.ORIENTATION] = orientation
    return exif.tobytes()


def with_chunks(**chunks):
    data = saved(IMAGE)
    return data[:33] + b"".join(png_chunk(*chunk) for chunk in chunks.items()) + data[33:]


def odd_jpeg(rng):
    bodies = [
        (0xE1, camera_exif()), (0xE1, b"http://ns.adobe.com/xap/1.0/\0" + XMP), (0xE2, b"ICC_PROFILE\0\1\1" + SRGB),
        (0xE2, b"MPF\0" + camera_exif()[6:]), (0xED, b"Photoshop 3.0\0" + b"8BIM\3\xed\0\0\0\0\0\2ab"), (0xFE, b"hi"),
        (0xE0, b"JFIF\0\1"), (0xE2, b"FPXR\0"),
    ]  # fmt: skip
    segments = [(marker, mutate(body, rng)) for marker, body in rng.sample(bodies, 3)]
    clean = saved(IMAGE, "JPEG")
    added = b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    return clean, clean[:2] + added + clean[2:]


def odd_png(rng):
    bodies = {
        "eXIf": camera_exif()[6:], "iCCP": b"p\0\0" + zlib.compress(SRGB), "pHYs": bytes(range(9)), "gAMA": b"\0\1\0\0",
        "iTXt": b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(XMP), "zTXt": b"Title\0\0" + zlib.compress(b"a"),
        "cHRM": bytes(32), "cICP": b"\x0c\x0d\0\1", "sRGB": b"\0", "tEXt": b"Raw profile type exif\0\nexif\n2\n4949",
    }  # fmt: skip
    data = bytearray(with_chunks(**{name: mutate(bodies[name], rng) for name in rng.sample(sorted(bodies), 3)}))
    data[41] ^= rng.random() < 0.2  # and a wrong checksum
    return saved(IMAGE), bytes(data)


def odd_block(kind):
    """The same bytes of EXIF or XMP in another shape, within a sound container."""
    clean = saved(IMAGE, kind, exif=camera_exif(), xmp=XMP)

    def odd(rng):
        block = rng.choice([camera_exif()[6:], XMP])
        assert block in clean
        return clean, clean.replace(block, mutate(block, rng)[: len(block)].ljust(len(block), b"\0"))

    return odd


def odd_tiff(rng):
    tags = {270: "a", 271: "b", 282: 72.0, 283: 72.0, 296: 2, 306: "c", 700: XMP, 33723: b"ab", 34675: SRGB, 34665: 8}
    clean = saved(IMAGE, "TIFF", tiffinfo=tags)
    data, start = bytearray(clean), int.from_bytes(clean[4:8], "little") + 2
    for place in range(start, start + 12 * clean[start - 2], 12):
        if struct.unpack_from("<H", clean, place)[0] in tags and rng.random() < 0.3:
            data[place + rng.choice([2, 2, 4, 5, 8, 9])] = rng.choice([0, 1, 2, 5, 7, 12, 255])  # type, count, value
    return clean, bytes(data)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF"])
def test_odd_or_damaged_metadata_changes_no_pixel(kind):
    odd = {"JPEG": odd_jpeg, "PNG": odd_png, "TIFF": odd_tiff}.get(kind) or odd_block(kind)
    for seed in range(150):
        clean, data = odd(random.Random(seed))
        picture = read_picture(data)
        np.testing.assert_array_equal(picture.pixels, read_picture(clean).pixels, err_msg=f"seed {seed}")
        written = read_picture(export.encode(picture, ["PNG", "TIFF", "WEBP"][seed % 3])[0])
        np.testing.assert_array_equal(written.pixels, picture.pixels, err_msg=f"seed {seed}")


def test_a_fault_of_ours_is_not_called_damage(monkeypatch):
    monkeypatch.setattr(decoder, "samples_of", lambda *_: 1 + "")
    with pytest.raises(TypeError):
        read_picture(CASES / "camera.jpg")


def test_a_profile_past_the_limit_costs_only_itself():
    picture = read_picture(with_chunks(iCCP=b"p\0\0" + zlib.compress(bytes(17 << 20))))
    assert (picture.pixels == IMAGE).all() and picture.dropped == (losses.oversized("an ICC profile"),)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 1}])
def test_a_jpeg_may_lack_its_end_marker_but_nothing_before_it(options):
    data = saved(IMAGE, "JPEG", **options)
    for whole in (data[:-2], data[:-1], data[:-2] + bytes(99)):
        assert (read_picture(whole).pixels == read_picture(data).pixels).all()
    assert (from_pillow(Image.open(io.BytesIO(data[:-2]))).pixels == read_picture(data).pixels).all()
    for length in range(4, len(data) - 4):  # the last bits may be any that the decoder does not need
        with pytest.raises(MlicError, match="damaged"):
            read_picture(data[:length])


def test_a_cut_jpeg_is_refused_even_with_an_end_marker_but_a_grey_one_is_not():
    with pytest.raises(MlicError, match="cut short"):
        read_picture(saved(photo(), "JPEG")[:1500] + b"\xff\xd9")
    assert (read_picture(saved(np.full_like(IMAGE, 128), "JPEG")).pixels == 128).all()


def test_without_the_extra_heic_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(MlicError, match=r"\[heic\]"):
        read_picture(CASES / "phone.heic")


def test_a_deep_wide_gamut_heic_on_its_side():
    import pillow_heif

    file = pillow_heif.from_bytes("RGB;16", (32, 24), (IMAGE.astype("u2") * 257).tobytes())
    nclx = {"color_primaries": 12, "transfer_characteristics": 13, "matrix_coefficients": 6, "full_range_flag": 1}
    file.save(buffer := io.BytesIO(), quality=95, chroma=444, exif=camera_exif(6), save_nclx_profile=True, **nclx)
    picture = read_picture(buffer.getvalue())
    assert psnr(np.rot90(IMAGE, -1), picture.pixels) > 35 and picture.dropped == (losses.BIT_DEPTH,)
    assert picture.tags["cICP"] == b"\x0c\x0d\0\1" and metadata.Exif(picture.tags["exif"]).get(0x0112) == 1


def test_a_plain_srgb_picture_loses_nothing_worth_a_word():
    srgb = struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)
    routine = Image.Exif()
    routine.update({0x0112: 1, 0x011A: 144.0, 0x8769: {0xA002: 32}})
    for data in (
        with_chunks(gAMA=struct.pack(">I", 45455), cHRM=srgb, pHYs=b"\0\0\x16\x25" * 2 + b"\1", tEXt=b"Software\0a"),
        with_chunks(sRGB=b"\0", gAMA=struct.pack(">I", 50000)),
        with_chunks(cICP=b"\1\x0d\0\1"),
        saved(IMAGE, "JPEG", dpi=(300, 300), exif=routine),
        saved(Image.fromarray(IMAGE), "MPO", save_all=True, append_images=[Image.fromarray(IMAGE).reduce(2)]),
        saved(IMAGE, "AVIF"),
    ):
        picture = metadata.stripped(read_picture(data))
        assert (picture.dropped, picture.tags) == ((), {})


def test_a_camera_marks_adobe_rgb_in_exif_alone():
    exif = Image.Exif()
    exif[0x8769] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}
    assert metadata.stripped(read_picture(saved(IMAGE, "JPEG", exif=exif))).tags == colour.ADOBE_RGB


@pytest.mark.parametrize("name", ["display_p3.png", "linear.png", "hdr_pq.avif"])
def test_colour_tags_are_found_through_pillow_too(name):
    with Image.open(CASES / name) as image:
        image.load()
        assert from_pillow(image).tags == read_picture(CASES / name).tags != {}


@pytest.mark.parametrize("kind", ["TIFF", "WEBP", "JPEG"])
def test_a_format_without_colour_tags_gets_a_profile_that_says_the_same(kind):
    def to_light(v):
        return np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)

    p3_to_srgb = np.array([[1.2249, -0.2247, 0], [-0.0420, 1.0419, 0], [-0.0197, -0.0786, 1.0979]])
    for name, light in (("display_p3.png", lambda v: to_light(v) @ p3_to_srgb.T), ("linear.png", lambda v: v)):
        image = Image.open(io.BytesIO(export.encode(read_picture(CASES / name), kind)[0]))
        shown = ImageCms.profileToProfile(image, io.BytesIO(image.info["icc_profile"]), io.BytesIO(SRGB))
        wanted = light(np.asarray(image) / 255).clip(0, 1)
        np.testing.assert_allclose(to_light(np.asarray(shown) / 255), wanted, atol=0.01)
    assert "PQ" in export.encode(read_picture(CASES / "hdr_pq.avif"), kind)[1][-1].detail


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP", "JPEG"])
def test_metadata_is_written_back_with_the_orientation_reset(kind):
    picture = read_picture(saved(IMAGE, "JPEG", exif=camera_exif(6), xmp=XMP))
    image = Image.open(io.BytesIO(export.encode(picture, kind)[0]))
    exif = image.getexif()
    assert image.size == (24, 32) and exif.get(metadata.ORIENTATION, 1) == 1
    assert exif[0x010F] == "a camera" and exif.get_ifd(0x8769)[0x9003] == "2001:02:03 04:05:06"
    assert image.info["xmp"] == XMP.replace(b'"6"', b'"1"')
    assert export.encode(picture, "BMP")[1] == [losses.EXIF, losses.XMP]
