"""What `--tune perceptual`, `--texture` and `--roi` do to pictures.

python -m benchmarks.looks beside-avif OUT.png    # details of scikit-image's public-domain samples
python -m benchmarks.looks texture OUT.png        # likewise, without and with texture
python -m benchmarks.looks screens FOLDER         # what texture changes in screenshots
python -m benchmarks.looks regions FOLDER         # the gain of each picture's central sixth
"""

import argparse
import io
import string
from collections.abc import Callable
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


def _draw(path: Path, versions: Callable[[np.ndarray], dict[str, np.ndarray]], names: list[str]) -> None:
    """A column for each sample: the original, and below it two versions by their labels."""
    samples = {  # and the top left of each detail
        "skin": (data.astronaut(), (70, 170)),
        "hair": (data.astronaut(), (10, 150)),
        "grass": (np.dstack([data.grass()] * 3), (200, 200)),
        "sky": (data.rocket(), (90, 230)),
        "text": (_text(), (0, 0)),
    }
    side = _SIDE * _ZOOM
    sheet = Image.new("RGB", (len(names) * (side + 4) - 4, 3 * (side + _LABEL)), "white")
    for column, name in enumerate(names):
        image, (top, left) = samples[name]
        for row, (label, pixels) in enumerate({name: image, **versions(image)}.items()):
            x, y = column * (side + 4), row * (side + _LABEL)
            ImageDraw.Draw(sheet).text((x + 2, y + 3), label, "black", ImageFont.load_default(14))
            detail = pixels[top : top + _SIDE, left : left + _SIDE].repeat(_ZOOM, axis=0).repeat(_ZOOM, axis=1)
            sheet.paste(Image.fromarray(detail), (x, y + _LABEL))
    sheet.save(path, optimize=True)


def beside_avif(path: Path) -> None:
    """AVIF is Pillow's default at quality 40, and our file is never the larger."""
    codec = mlic_jax.load()

    def versions(image: np.ndarray) -> dict[str, np.ndarray]:
        Image.fromarray(image).save(avif := io.BytesIO(), "AVIF", quality=40)
        ours = codec.compress(image, bpp=8 * avif.tell() / image[..., 0].size, tune="perceptual")
        return {
            f"AVIF, {avif.tell():,} bytes": np.asarray(Image.open(avif).convert("RGB")),
            f"mlic, {len(ours):,} bytes": codec.decompress(ours),
        }

    _draw(path, versions, ["skin", "grass", "sky", "text"])


def texture(path: Path) -> None:
    """At quality 2."""
    codec = mlic_jax.load()

    def versions(image: np.ndarray) -> dict[str, np.ndarray]:
        files = {label: codec.compress(image, 2, texture=label == "texture") for label in ("plain", "texture")}
        return {f"{label}, {len(file):,} bytes": codec.decompress(file) for label, file in files.items()}

    _draw(path, versions, ["skin", "hair", "grass", "sky", "text"])


def screens(folder: Path) -> None:
    """On each picture's central 768×512 pixels."""
    codec = mlic_jax.load()
    for path in sorted(filter(is_image, folder.glob("*"))):
        image = np.asarray(Image.open(path).convert("RGB"))
        image = image[max(len(image) - 512, 0) // 2 :, max(image.shape[1] - 768, 0) // 2 :][:512, :768]
        for quality in (1, 3, 5):
            plain, textured = (codec.compress(image, quality, texture=on) for on in (False, True))
            changed = 0 if plain == textured else np.mean(codec.decompress(plain) != codec.decompress(textured))
            label = f"{path.name} at quality {quality}, with {changed:.1%} of its samples changed"
            report(label, 100 * len(textured) / len(plain) - 100, "% more bytes", at_most=2)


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
    jobs = {"beside-avif": beside_avif, "texture": texture, "screens": screens, "regions": regions}
    parser.add_argument("what", choices=jobs)
    parser.add_argument("path", type=Path)
    arguments = parser.parse_args()
    jobs[arguments.what](arguments.path)
