"""Builds the embedded model's training and validation folders.

    python scripts/prepare_photos.py PHOTOS OUT

PHOTOS has one folder for each set in docs/model-card.md. Training draws files evenly, so the mix is set
here by how many files each set becomes. They are uncompressed, which leaves the cores to the network.
"""

import argparse
import string
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont

SIDE = 384
COPIES = {"nips17_flickr": 1, "cid22": 4, "cq100": 8, "gb82": 10, "quantette_unsplash": 50}
HELD_OUT = {"cid22": 20, "cq100": 12, "gb82": 6}  # every n-th photo is for validation
SCREENS, PATTERNS = 260, 30
FONTS = sorted(
    path
    for path in Path(matplotlib.get_data_path(), "fonts", "ttf").glob("*.ttf")
    if path.stem.startswith(("DejaVu", "STIXGeneral", "cmr", "cmss", "cmtt")) and "Display" not in path.stem
)


def variations(photo: Image.Image, count: int, random: np.random.Generator) -> Iterator[Image.Image]:
    """Parts of a photo at several scales, some darker, more saturated or with their channels swapped."""
    for _ in range(count):
        short = min(photo.size)
        if short > 1024:  # a large JPEG: scaling down hides its artefacts
            span = int(SIDE * random.uniform(1.5, 4))
        else:
            span = min(short, SIDE if random.random() < 0.8 else int(SIDE * random.uniform(0.65, 1.3)))
        left, top = (int(random.integers(side - span + 1)) for side in photo.size)
        part = photo.crop((left, top, left + span, top + span))
        if short > SIDE or random.random() < 0.3:
            part = part.resize((SIDE, SIDE), Image.Resampling.LANCZOS)
        if random.random() < 0.08:
            part = ImageEnhance.Brightness(part).enhance(random.uniform(0.3, 0.7))
        if random.random() < 0.3:
            part = ImageEnhance.Color(part).enhance(random.choice([0, 0.5, 0.6, 0.7, 0.8, 1.5]))
        if random.random() < 0.05:
            part = Image.fromarray(np.asarray(part)[..., random.permutation(3)])
        yield part


def screen(photos: list[Path], random: np.random.Generator, side: int = SIDE) -> Image.Image:
    """Panels of text, rules, charts, gradients and thumbnails, as on a screen."""

    def colour(kind: str) -> tuple[int, ...]:
        low, high = {"light": (225, 290), "dark": (-15, 60), "any": (0, 256)}[kind]
        values = random.integers(low, high, 3 if kind == "any" or random.random() < 0.3 else 1)
        return tuple(int(v) for v in np.broadcast_to(values.clip(0, 255), 3))

    def word() -> str:
        letters = list("eeettaaooiinnsshhrrdlcumwfgypbvk" if random.random() < 0.85 else string.printable[:94])
        text = "".join(random.choice(letters, random.integers(1, 10)))
        return text.capitalize() if random.random() < 0.2 else text

    paper, ink = ("light", "dark") if random.random() < 0.7 else ("dark", "light")
    image = Image.new("RGB", (side, side), colour(paper))
    for _ in range(random.integers(2, 9)):
        width, height = (int(n) for n in random.integers(24, side, 2))
        panel = Image.new("RGB", (width, height), colour(paper if random.random() < 0.8 else "any"))
        draw, kind = ImageDraw.Draw(panel), random.random()
        if kind < 0.65:
            size = int(random.choice([11, 12, 13, 14, 15, 16, 18, 22, 28, 40]))
            font, fill = ImageFont.truetype(FONTS[random.integers(len(FONTS))], size), colour(ink)
            for top in range(4, height, int(size * random.uniform(1.2, 2.2))):
                line = " ".join(word() for _ in range(random.integers(0, 12)))
                draw.text((6, top), line, colour("any") if random.random() < 0.15 else fill, font)
        elif kind < 0.85:
            large = panel.resize((3 * width, 3 * height))
            pen = ImageDraw.Draw(large)
            for _ in range(random.integers(1, 10)):
                xs, ys = np.sort(random.integers(0, 3 * width, 2)), np.sort(random.integers(0, 3 * height, 2))
                box, shape = (xs[0], ys[0], xs[1], ys[1]), [pen.line, pen.ellipse, pen.rectangle][random.integers(3)]
                shape(box, colour("any"), width=int(random.integers(2, 9)))
            panel = large.reduce(3)
        elif kind < 0.93:
            corners = Image.fromarray(random.integers(0, 256, (2, 2, 3), dtype=np.uint8))
            panel = corners.resize((width, height), Image.Resampling.BILINEAR).filter(ImageFilter.GaussianBlur(8))
        else:
            panel = Image.open(photos[random.integers(len(photos))]).convert("RGB").resize((width, height))
        if random.random() < 0.5:
            ImageDraw.Draw(panel).rectangle((0, 0, width - 1, height - 1), outline=colour("any"))
        image.paste(panel, tuple(int(n) for n in random.integers(-20, side - 60, 2)))
    return image


def pattern(random: np.random.Generator) -> Image.Image:
    """A panel of ordered dither. Photos hold so little at the highest frequencies that the model would forget them."""
    motif = np.eye(2, dtype=int) if random.random() < 0.6 else random.integers(0, 2, random.integers(2, 5, 2))
    channels = 1 if random.random() < 0.8 else 3
    colours = np.stack([random.integers(-60, 120, channels), random.integers(136, 316, channels)]).clip(0, 255)
    pixels = np.full((SIDE, SIDE, 3), random.integers(256), np.uint8)
    top, left = random.integers(0, SIDE // 4, 2)
    pixels[top:, left:] = colours[np.tile(motif, (SIDE, SIDE))[: SIDE - top, : SIDE - left]]
    return Image.fromarray(pixels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    random, used = np.random.default_rng(0), []
    for name in ("train", "validation", "validation_screens"):
        (arguments.out / name).mkdir(parents=True)
    for name, copies in COPIES.items():
        for i, path in enumerate(sorted((arguments.photos / name).iterdir())):
            photo = Image.open(path).convert("RGB")
            if name in HELD_OUT and i % HELD_OUT[name] == 3:
                Image.fromarray(np.asarray(photo)[:512, :512]).save(arguments.out / "validation" / f"{name}_{i}.png")
                continue
            used += [path] * (name == "nips17_flickr")
            for j, part in enumerate(variations(photo, copies, random)):
                part.save(arguments.out / "train" / f"{name}_{i}_{j}.ppm")
    for i in range(SCREENS):
        screen(used, random).save(arguments.out / "train" / f"screen_{i}.ppm")
    for i in range(6):
        screen(used, random, 512).save(arguments.out / "validation_screens" / f"screen_{i}.png")
    for i in range(PATTERNS):
        pattern(random).save(arguments.out / "train" / f"pattern_{i}.ppm")


if __name__ == "__main__":
    main()
