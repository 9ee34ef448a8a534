"""The scores of one picture at one rate, and their means over a set."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.data.benchmark_sets import pixel_digest
from mlic_jax.data.sources import Source
from mlic_jax.errors import MlicError
from mlic_jax.evaluation import registry
from mlic_jax.images import fidelity
from mlic_jax.images.picture import Picture
from mlic_jax.images.reading import read_picture
from mlic_jax.ssim import MS_SSIM_MIN_SIDE

Row = dict[str, Any]  # one picture at one rate, under CompressAI's names; None where a score does not exist
Compress = Callable[[np.ndarray], bytes]
Decompress = Callable[[bytes], np.ndarray]


class Outcome(NamedTuple):
    """What a codec made of a picture. An estimate has no file, and so no size or times."""

    decoded: np.ndarray
    bits: float
    size: int | None = None
    encoding_time: float | None = None
    decoding_time: float | None = None


class Scored(NamedTuple):
    """A set of pictures at one rate."""

    rows: list[Row]
    of_set: Row  # the scores of the metrics that take all pictures together

    def means(self) -> Row:
        return average(self.rows) | self.of_set


Trial = Callable[[np.ndarray], list[Outcome]]  # a picture, at each of a codec's rates


def round_trips(rates: Sequence[Compress], decompress: Decompress) -> Trial:
    """Returns a function that codes a picture to real files and times that, warm. Call it while nothing else runs.

    A codec traces, compiles and plans for each shape. So a picture of another shape than the last is first coded
    once off the clock. The first picture is coded so at every rate, since a codec may prepare each rate too.
    """
    warm_shape = None

    def timed(compress: Compress, image: np.ndarray) -> Outcome:
        start = time.perf_counter()
        data = compress(image)
        middle = time.perf_counter()
        decoded = decompress(data)
        return Outcome(decoded, 8 * len(data), len(data), middle - start, time.perf_counter() - middle)

    def trial(image: np.ndarray) -> list[Outcome]:
        nonlocal warm_shape
        if image.shape != warm_shape:
            for compress in rates[:1] if warm_shape else rates:
                timed(compress, image)
            warm_shape = image.shape
        return [timed(compress, image) for compress in rates]

    return trial


def read_image(source: Source, index: int) -> np.ndarray:
    """Reads a picture as grey [h, w] or RGB [h, w, 3], as its file is."""
    try:
        picture = read_picture(source[index])
    except MlicError as error:
        raise MlicError(f"{source.name(index)}: {error}") from error
    return picture.rgb()[..., 0] if picture.grey else picture.rgb()


def identity(name: str, image: np.ndarray) -> Row:
    return {"image": name, "digest": pixel_digest(Picture(image).rgb())}


def row(name: str, image: np.ndarray, outcome: Outcome, metrics: Sequence[str] = ()) -> Row:
    """Returns one picture's row of scores. Grey pictures are scored as RGB."""
    original = Picture(image).rgb()
    decoded = Picture(outcome.decoded).rgb()
    ms_ssim = fidelity.ms_ssim(original, decoded) if min(image.shape[:2]) >= MS_SSIM_MIN_SIDE else None
    return {
        **identity(name, image),
        "bpp": outcome.bits / (original.size // 3),
        "psnr-rgb": psnr(original, decoded),
        "ms-ssim-rgb": ms_ssim,
        "ms-ssim-db": None if ms_ssim is None else decibels(ms_ssim),
        **{metric: registry.score(metric, original, decoded) for metric in metrics},
        **({} if outcome.size is None else {"bytes": outcome.size}),
        "encoding_time": outcome.encoding_time,
        "decoding_time": outcome.decoding_time,
    }


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """Returns the PSNR of 8-bit images, up to 100 dB, so that a perfect copy does not make an average infinite."""
    return -10 * math.log10(max(fidelity.mse(original, decoded) / 255**2, 1e-10))


def decibels(ms_ssim: float) -> float:
    return -10 * math.log10(max(1 - ms_ssim, 1e-10))


def average(rows: Sequence[Row]) -> Row:
    """Means over the images. MS-SSIM is averaged before it is put in dB, as in the paper."""
    columns = {key: [row[key] for row in rows] for key in rows[0] if key not in ("image", "digest")}
    means = {key: None if None in values else sum(values) / len(values) for key, values in columns.items()}
    return means | {"ms-ssim-db": None if means["ms-ssim-rgb"] is None else decibels(means["ms-ssim-rgb"])}
