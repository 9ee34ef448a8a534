"""What `--tune perceptual` and `--roi` do to pictures.

python -m benchmarks.looks beside-avif OUT.png    # details of scikit-image's public-domain samples
python -m benchmarks.looks regions FOLDER         # the gain of each picture's central sixth
"""

import argparse
import io
import string
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

import mlic_jax
from benchmarks.common import report
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images.reading import is_image

_SIDE, _ZOOM, _LABEL = 112, 2, 22


def _text() -> np.ndarray:
    page, font = Image.new("RGB", (384, 256), "white"), ImageFont.load_default(13)
    random = np.random.default_rng(0)
    for line in range(14):
        words = " ".join("".join(random.choice(list(string.ascii_lowercase), random.integers(2, 8))) for _ in range(14))
        ImageDraw.Draw(page).text((6, 4 + 18 * line), words, ("black", "red", "navy")[line % 3], font)
    return np.asarray(page)


def beside_avif(path: Path) -> None:
    """AVIF is Pillow's default at quality 40, and our file is never the larger."""
    samples = {  # and the top left of each detail
        "skin": (data.astronaut(), (70, 170)),
        "grass": (np.dstack([data.grass()] * 3), (200, 200)),
        "sky": (data.rocket(), (90, 230)),
        "text": (_text(), (0, 0)),
    }
    codec, side = mlic_jax.load(), _SIDE * _ZOOM
    sheet = Image.new("RGB", (len(samples) * (side + 4) - 4, 3 * (side + _LABEL)), "white")
    for column, (name, (image, (top, left))) in enumerate(samples.items()):
        Image.fromarray(image).save(avif := io.BytesIO(), "AVIF", quality=40)
        ours = codec.compress(image, bpp=8 * avif.tell() / image[..., 0].size, tune="perceptual")
        rows = {
            name: image,
            f"AVIF, {avif.tell():,} bytes": np.asarray(Image.open(avif).convert("RGB")),
            f"mlic, {len(ours):,} bytes": codec.decompress(ours),
        }
        for row, (label, pixels) in enumerate(rows.items()):
            x, y = column * (side + 4), row * (side + _LABEL)
            ImageDraw.Draw(sheet).text((x + 2, y + 3), label, "black", ImageFont.load_default(14))
            detail = pixels[top : top + _SIDE, left : left + _SIDE].repeat(_ZOOM, axis=0).repeat(_ZOOM, axis=1)
            sheet.paste(Image.fromarray(detail), (x, y + _LABEL))
    sheet.save(path, optimize=True)


def regions(folder: Path) -> None:
    """On each picture's top left 384×256 pixels, at the size of quality 4."""
    codec, mask, gains = mlic_jax.load(), np.zeros((256, 384), bool), []
    mask[64:192, 128:256] = True
    for path in sorted(filter(is_image, folder.glob("*"))):
        image = np.asarray(Image.open(path).convert("RGB"))[:256, :384]
        plain = codec.compress(image)
        favoured = codec.compress(image, bpp=8 * len(plain) / mask.size, roi=mask)
        before, after = (psnr(image[mask][None], codec.decompress(file)[mask][None]) for file in (plain, favoured))
        gains.append(after - before)
        report(f"{path.name}, in {len(plain):,} bytes, from {before:.1f} dB", gains[-1], "dB")
    report("the median gain", np.median(gains), "dB")
    report("gains under 2 dB", sum(gain < 2 for gain in gains), f"of {len(gains)}", at_most=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.looks", description=__doc__)
    parser.add_argument("what", choices=("beside-avif", "regions"))
    parser.add_argument("path", type=Path)
    arguments = parser.parse_args()
    (regions if arguments.what == "regions" else beside_avif)(arguments.path)
