"""A picture of the original, the result, and where the bits went."""

import io

import matplotlib
import numpy as np
from PIL import Image, ImageDraw

from mlic_jax.bitstream import container
from mlic_jax.coding.picture import PictureCoder
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import CELL

_WIDEST = 2048
_NARROWEST = 320  # room for a caption
_CAPTION = 28


def draw_preview(coder: PictureCoder, picture: Picture, data: bytes) -> bytes:
    """Draws the preview as a PNG. The panels of a large image are scaled down."""
    bits = np.zeros(container.unpack(data).cells)
    original = picture.rgb()
    result = coder.decode(data, bits).rgb()
    height, width, _ = original.shape
    heat = matplotlib.colormaps["inferno"](bits / max(bits.max(), 1), bytes=True)[..., :3]
    shrink = min(1, _WIDEST / max(width, height))
    size = max(round(width * shrink), 1), max(round(height * shrink), 1)
    outcome = f"{8 * len(data) / (width * height):.3f} bpp, {psnr(original, result):.2f} dB"
    panels = {
        "original": Image.fromarray(original).resize(size),
        outcome: Image.fromarray(result).resize(size),
        f"bits: black 0, yellow {bits.max() / CELL**2:.2f} bpp": Image.fromarray(heat).resize(
            size, Image.Resampling.NEAREST, (0, 0, width / CELL, height / CELL)
        ),
    }
    pitch = max(size[0], _NARROWEST) + 8
    sheet = Image.new("RGB", (len(panels) * pitch - 8, size[1] + _CAPTION), "white")
    for i, (caption, panel) in enumerate(panels.items()):
        sheet.paste(panel, (i * pitch, _CAPTION))
        ImageDraw.Draw(sheet).text((i * pitch + 4, 4), caption, "black", font_size=17)
    sheet.save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()
