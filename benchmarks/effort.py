"""What an effort saves against effort 0, from real files.

python -m benchmarks.effort FOLDER [--effort 3] [--per-image 2] [--every 1] [--model embedded-2]

Whole curves at a high effort take hours on a CPU. So each image is coded at a few qualities, which take turns over the
images, and each file is set against that image's effort 0 curve at equal PSNR. The mean estimates their BD-rate.
"""

import argparse
import functools
import itertools
import os
from pathlib import Path

import numpy as np

import mlic_jax
from benchmarks.common import report
from mlic_jax.data.sources import Folder
from mlic_jax.evaluation import scores
from mlic_jax.images.reading import is_image

CURVE = (1, 2, 3, 4, 5, 6, 7)
TURNS = (1.5, 3.5, 5.5, 2.5, 4.5)  # the middles of the curve's spans, so that a change in PSNR stays on the curve
# By model and effort, in percent. The last of each is the saving that matches VTM-18.0 on Kodak.
TARGETS = {"embedded-1": {1: -4.0, 3: -10.7, 4: -15.0}, "embedded-2": {1: -4.0, 3: -8.6}}


def point(codec: mlic_jax.Codec, path: Path, quality: float, effort: int = 0) -> scores.Row:
    compress = functools.partial(codec.compress, quality=quality, effort=effort)
    image = scores.read_image(Folder(path.parent, [path]), 0)
    (outcome,) = scores.round_trips([compress], codec.decompress)(image)
    row = scores.row(path.name, image, outcome)
    return row | {"cost": row["bpp"] + codec.config.lambda_at(quality) * 255**2 / 10 ** (row["psnr-rgb"] / 10)}


def log_rate_change(row: scores.Row, curve: list[scores.Row]) -> float:
    psnr, log_rate = [each["psnr-rgb"] for each in curve], np.log([each["bpp"] for each in curve])
    if not min(psnr) <= row["psnr-rgb"] <= max(psnr):
        raise SystemExit(f"{row['image']}: {row['psnr-rgb']:.2f} dB is outside its effort 0 curve")
    return float(np.log(row["bpp"]) - np.polynomial.Polynomial.fit(psnr, log_rate, 3)(row["psnr-rgb"]))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.effort")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--effort", type=int, choices=(1, 2, 3, 4), default=3)
    parser.add_argument("--per-image", type=int, choices=range(1, len(TURNS) + 1), default=2)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth image")
    parser.add_argument("--model", choices=TARGETS, default="embedded-2")
    arguments = parser.parse_args()
    os.environ["MLIC_COMPILE"] = "always"
    codec, turns, files = mlic_jax.load(arguments.model), itertools.cycle(TURNS), []
    paths = sorted(filter(is_image, arguments.folder.glob("*")))[:: arguments.every]
    if not paths:
        parser.error(f"there are no images in {arguments.folder}")

    for path in paths:
        curve = [point(codec, path, quality) for quality in CURVE]
        for quality in itertools.islice(turns, arguments.per_image):
            plain, row = point(codec, path, quality), point(codec, path, quality, arguments.effort)
            change, seconds = log_rate_change(row, curve), row["encoding_time"]
            files.append((quality, change, seconds, plain["encoding_time"], row["cost"] / plain["cost"]))
            report(f"{path.name} at quality {quality}, in {seconds:.1f} s", 100 * np.expm1(change), "%")

    qualities, changes, times, plain_times, costs = np.array(files).T
    means = {quality: changes[qualities == quality].mean() for quality in np.unique(qualities)}
    for quality, mean in means.items():
        report(f"rate at equal PSNR, quality {quality}", 100 * np.expm1(mean), "%")
    overall, target = 100 * np.expm1(np.mean(list(means.values()))), TARGETS[arguments.model].get(arguments.effort)
    report(f"rate at equal PSNR, over {len(files)} files", overall, "%", at_most=target)
    report(
        "median encoding time, against effort 0",
        np.median(times / plain_times),
        "×",
        15 if arguments.effort == 1 else None,
    )
    report("mean encoding time, less compilation", times.mean(), "s")
    report("longest encoding time, less compilation", times.max(), "s", at_most=600 if arguments.effort == 4 else 120)
    report("highest rate + λ·distortion, against effort 0", costs.max(), "×", at_most=1)


if __name__ == "__main__":
    main()
