"""Whatever a picture carries, and whichever format is asked for, a viewer shows the same or a warning says why not."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

from mlic_jax.images import export, losses
from mlic_jax.images.picture import Picture
from mlic_jax.images.reading import read_picture
from tests.helpers import CASES

KINDS = ["PNG", "TIFF", "WEBP", "JPEG", "BMP", "PPM"]
RGB = np.linspace([250, 0, 90], [20, 255, 140], 32).astype("u1")[None].repeat(8, axis=0)  # smooth, for JPEG
ALPHA = np.resize(np.array([255, 0, 100, 255], "u1").repeat(8), (8, 32))
SAMPLES = {"L": RGB[..., 1], "LA": np.dstack([RGB[..., 1], ALPHA]), "RGB": RGB, "RGBA": np.dstack([RGB, ALPHA])}
PROFILES = {
    "wide": (CASES / "scene/wide.icc").read_bytes(),
    "grey": Image.open(CASES / "scene/grey_profile.png").info["icc_profile"],
}
CARRIED = {
    "nothing": {},
    **{name: {"profile": profile} for name, profile in PROFILES.items()},
    "linear": {"tags": {"gAMA": struct.pack(">I", 100_000)}},
    "hdr": {"tags": {"cICP": b"\x09\x10\0\1"}},
    "oblong": {"tags": {"pHYs": struct.pack(">IIB", 11, 10, 0)}},
    "vast": {"tags": {"pHYs": struct.pack(">IIB", 2**32 - 1, 2**32 - 1, 1)}},
}
# The formats that cannot hold each, and what they then say.
LOST = {
    "wide": (["BMP", "PPM"], losses.PROFILE),
    "grey": (["BMP", "PPM"], losses.PROFILE),
    "linear": (["BMP", "PPM"], losses.COLOUR_TAGS),
    "hdr": (KINDS[1:], losses.COLOUR_TAGS),
    "oblong": (["WEBP", "PPM"], losses.PIXEL_SHAPE),
    "vast": (KINDS[1:], losses.RESOLUTION),
}


def in_srgb(image, profile=None, gamma=None):
    """As a colour-managed viewer shows it on a white page. A profile that does not suit the samples raises."""
    colours = image.convert("L" if image.mode in ("L", "LA") else "RGB")
    if profile:
        srgb, exactly = ImageCms.createProfile("sRGB"), ImageCms.Flags.NOOPTIMIZE
        colours = ImageCms.profileToProfile(colours, io.BytesIO(profile), srgb, outputMode="RGB", flags=exactly)
    shown = np.asarray(colours.convert("RGB")) / 255
    if gamma:
        light = shown ** (1 / gamma)
        shown = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    alpha = np.asarray(image.convert("RGBA"))[..., 3:] / 255
    return 255 * (shown * alpha + 1 - alpha), alpha[..., 0]


def opened(data):
    """Pillow reads the header. It misreads some deep samples, so other decoders give those."""
    if not data.startswith(b"II"):
        image = Image.open(io.BytesIO(data))
        info, deep = image.info, image.mode.startswith("I") or (data[24:25] == b"\x10" and image.format == "PNG")
        if not deep:
            return image, info
        samples, white = imagecodecs.png_decode(data) if image.format == "PNG" else np.asarray(image), 65535
    else:
        page = tifffile.TiffFile(io.BytesIO(data)).pages[0]
        samples, white = page.asarray(), 2**page.bitspersample - 1
        info = {"icc_profile": page.tags.valueof(34675), "dpi": page.resolution}
    return Image.fromarray(np.rint(samples / white * 255).astype("u1")), info


@pytest.mark.parametrize("carried", CARRIED)
@pytest.mark.parametrize("kind", KINDS)
def test_the_whole_grid(kind, carried):
    for mode, bits in ((mode, bits) for mode in SAMPLES for bits in (8, 12, 16)):
        samples = SAMPLES[mode]
        if carried == "grey" and "RGB" in mode:  # as a careless program leaves it
            samples = np.dstack([samples[..., 1]] * 3 + [samples[..., 3:]])
        data, lost = export.encode(Picture(samples, **CARRIED[carried]).at_depth(bits), kind)
        kinds, loss = LOST.get(carried, ([], None))
        wanted = {
            loss: kind in kinds,
            losses.JPEG_DETAIL: kind == "JPEG",
            losses.ALPHA: "A" in mode and kind in ("JPEG", "BMP", "PPM"),
            losses.BIT_DEPTH: bits > 8 and kind in ("WEBP", "JPEG", "BMP"),
        }
        assert set(lost) == {loss for loss, there in wanted.items() if there}, (mode, bits)

        (image, info), before = opened(data), Image.fromarray(samples)
        shown, _ = in_srgb(image, info.get("icc_profile"), info.get("gamma"))
        if carried in PROFILES:
            before = before.convert(("L" if carried == "grey" else "RGB") + "A")
        meant = {} if loss in lost else {"profile": PROFILES.get(carried), "gamma": carried == "linear"}
        original, alpha = in_srgb(before, **meant)
        # Laying over white precedes the profile, so a half-transparent pixel may differ.
        compared = np.isin(alpha, (0, 1)) if losses.ALPHA in lost and any(meant.values()) else alpha >= 0
        error = np.abs(shown - original)[compared]
        assert error.mean() < 2.5 if kind == "JPEG" else error.max() < 1.5, (mode, bits)
        if carried == "oblong" and loss not in lost:
            across, down = info.get("dpi") or info["aspect"]
            assert across / down == pytest.approx(1.1, 2e-3)


def test_a_cut_out_is_laid_over_white():
    logo = read_picture(CASES / "scene/logo.png")
    shown = np.asarray(Image.open(io.BytesIO(export.encode(logo, "JPEG")[0])))
    assert np.abs(shown - in_srgb(Image.fromarray(logo.pixels))[0]).mean() < 1 and np.ptp(shown) > 99


@pytest.mark.parametrize("shape", [(1, 1), (9000, 1), (1, 9000, 2), (5000, 2, 3), (300, 300, 4)])
def test_png_holds_noise_of_any_shape(shape):
    pixels = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    data, _ = export.encode(Picture(pixels), "PNG")
    np.testing.assert_array_equal(Image.open(io.BytesIO(data)), pixels)
