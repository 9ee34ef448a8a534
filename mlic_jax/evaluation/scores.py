"""Rates, distortions and times for each image of a set."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mlic_jax import progress
from mlic_jax.coding.registered import ForwardCoder
from mlic_jax.data.benchmark_sets import pixel_digest
from mlic_jax.data.sources import Source
from mlic_jax.engine import programs, workload
from mlic_jax.errors import MlicError
from mlic_jax.evaluation import registry
from mlic_jax.evaluation.curves import decibels
from mlic_jax.images import fidelity
from mlic_jax.images.picture import Picture
from mlic_jax.images.reading import read_picture
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.model.mlic import MLIC
from mlic_jax.weights.tensors import Model

Row = dict[str, Any]  # one image at one rate, under CompressAI's names; None where a score does not exist


class Extras(NamedTuple):
    """What else is done with each decoded picture."""

    metrics: Sequence[str] = ()
    save: Callable[[str, np.ndarray], None] | None = None  # takes the image's name too


_NO_EXTRAS = Extras()


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """Of 8-bit images; at most 100 dB, so that a perfect copy does not make an average infinite."""
    return -10 * math.log10(max(fidelity.mse(original, decoded) / 255**2, 1e-10))


def _decibels(ms_ssim: float | None) -> float | None:
    return None if ms_ssim is None else decibels(ms_ssim)


def _row(name: str, original: np.ndarray, decoded: np.ndarray, bits: float, extras: Extras) -> Row:
    """Grey pictures are scored as RGB."""
    original, decoded, ms_ssim = Picture(original).rgb(), Picture(decoded).rgb(), None
    if min(original.shape[:2]) >= fidelity.MS_SSIM_MIN_SIDE:
        ms_ssim = fidelity.ms_ssim(original, decoded)
    scores = {"bpp": bits / (original.size // 3), "psnr-rgb": psnr(original, decoded), "ms-ssim-rgb": ms_ssim}
    try:
        others = {metric: registry.score(metric, original, decoded) for metric in extras.metrics}
    except MlicError as error:
        raise MlicError(f"{name}: {error}") from error
    if extras.save:
        extras.save(name, decoded)
    return {"image": name, "digest": pixel_digest(original), **scores, "ms-ssim-db": _decibels(ms_ssim), **others}


def _over(source: Source, label: str, score: Callable[[str, np.ndarray], Row]) -> list[Row]:
    """`score(name, image)` for each, side by side. Images are grey [h, w] or RGB [h, w, 3], as their files are."""

    def row(index: int) -> Row:
        try:
            picture = read_picture(source[index])
        except MlicError as error:
            raise MlicError(f"{source.name(index)}: {error}") from error
        return score(source.name(index), picture.rgb()[..., 0] if picture.grey else picture.rgb())

    return list(workload.spread(row, range(len(source)), label, "image"))


def identities(source: Source) -> list[Row]:
    return _over(source, "reading", lambda name, image: {"image": name, "digest": pixel_digest(Picture(image).rgb())})


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float, float]:
    """The result, the seconds of work, and the seconds of compiling or loading programs."""
    start, before = time.perf_counter(), programs.preparation_seconds()
    result = function(argument)
    compiling = programs.preparation_seconds() - before
    return result, time.perf_counter() - start - compiling, compiling


def measure(
    source: Source,
    compress: Callable[[np.ndarray], bytes],
    decompress: Callable[[bytes], np.ndarray],
    label: str,
    extras: Extras = _NO_EXTRAS,
) -> list[Row]:
    """From real files and their decoded 8-bit images."""

    def score(name: str, image: np.ndarray) -> Row:
        data, encoding, compiling = _timed(compress, image)
        decoded, decoding, more = _timed(decompress, data)
        times = {"encoding_time": encoding, "decoding_time": decoding, "compilation_time": compiling + more}
        return _row(name, image, decoded, 8 * len(data), extras) | {"bytes": len(data)} | times

    return _over(source, label, score)


@functools.partial(jax.jit, static_argnums=0)
def _forward(model: MLIC, params: Params, pixels: Any, quality: Any) -> tuple[Any, Any]:
    out: Any = model.apply({"params": params}, pixels.astype(np.float32) / 255, quality=quality)
    return (out.x_hat.clip(0, 1) * 255).round().astype(np.uint8), out.y_bits.sum() + out.z_bits.sum()


def _estimator(model: Model, quality: float | None) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
    """From RGB to the decoded pixels and their bits."""
    if not isinstance(model.config, ModelConfig):
        coder = ForwardCoder(model)
        try:
            coder.check()
        except MlicError as error:  # it may have been trained so on purpose
            progress.say(f"mlic: warning: no file can reach these scores. {error}", error=True)
        return coder.estimate
    network, placed = MLIC(model.config), programs.per_device(functools.partial(programs.put, model.params))

    def run(rgb: np.ndarray) -> tuple[np.ndarray, float]:
        with programs.usual_settings(), jax.default_matmul_precision("highest"):
            decoded, bits = jax.device_get(_forward(network, placed(), rgb[None], quality))
        return decoded[0], float(bits)

    return run


def estimate(source: Source, model: Model, quality: float | None, label: str, extras: Extras = _NO_EXTRAS) -> list[Row]:
    """From likelihoods, with no file."""
    estimator = _estimator(model, quality)

    def score(name: str, image: np.ndarray) -> Row:
        decoded, bits = estimator(rgb := Picture(image).rgb())
        if (rgb == rgb[..., :1]).all():  # a file would bring it back grey
            decoded = decoded.mean(axis=2).round().astype(np.uint8)
        return _row(name, image, decoded, bits, extras) | {"encoding_time": None, "decoding_time": None}

    return _over(source, label, score)


def average(rows: Sequence[Row]) -> Row:
    """Means over the images. MS-SSIM is averaged before it is put in dB, as in the paper."""
    columns = {key: [row[key] for row in rows] for key in rows[0] if key not in ("image", "digest")}
    means = {key: None if None in values else sum(values) / len(values) for key, values in columns.items()}
    return means | {"ms-ssim-db": _decibels(means["ms-ssim-rgb"])}
