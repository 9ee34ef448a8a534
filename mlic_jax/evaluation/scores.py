"""Rates, distortions and times for each image of a set."""

import collections
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax import progress
from mlic_jax.coding.codec import Codec
from mlic_jax.coding.programs import preparation_seconds
from mlic_jax.data.images import read_picture
from mlic_jax.data.sources import Source
from mlic_jax.errors import MlicError
from mlic_jax.model.layers import Params
from mlic_jax.model.mlic import MLIC
from mlic_jax.ops import metrics

Row = dict[str, Any]  # one image at one rate, under CompressAI's names; None where a score does not exist


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """Of 8-bit images; at most 100 dB, so that a perfect copy does not make an average infinite."""
    return -10 * math.log10(max(metrics.mse_of_pixels(original, decoded) / 255**2, 1e-10))


def _decibels(ms_ssim: float | None) -> float | None:
    return None if ms_ssim is None else -10 * math.log10(max(1 - ms_ssim, 1e-10))


def _row(name: str, original: np.ndarray, decoded: np.ndarray, bits: float) -> Row:
    ms_ssim = None
    if min(original.shape[:2]) >= metrics.MS_SSIM_MIN_SIDE:
        ms_ssim = float(metrics.ms_ssim(*(x[None].astype(np.float32) / 255 for x in (original, decoded)))[0])
    scores = {"bpp": bits / (original.size // 3), "psnr-rgb": psnr(original, decoded), "ms-ssim-rgb": ms_ssim}
    return {"image": name, **scores, "ms-ssim-db": _decibels(ms_ssim)}


def _images(source: Source, label: str) -> Iterator[tuple[str, np.ndarray]]:
    for i in progress.track(range(len(source)), label, "image"):
        try:
            yield source.name(i), read_picture(source[i]).rgb()
        except MlicError as error:
            raise MlicError(f"{source.name(i)}: {error}") from error


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float, float]:
    """The result, the seconds of work, and the seconds of compiling or loading programs."""
    start, before = time.perf_counter(), preparation_seconds()
    result = function(argument)
    compiling = preparation_seconds() - before
    return result, time.perf_counter() - start - compiling, compiling


def measure(
    source: Source, compress: Callable[[np.ndarray], bytes], decompress: Callable[[bytes], np.ndarray], label: str
) -> list[Row]:
    """From real files and their decoded 8-bit images."""
    rows = []
    for name, image in _images(source, label):
        data, encoding, compiling = _timed(compress, image)
        decoded, decoding, more = _timed(decompress, data)
        times = {"encoding_time": encoding, "decoding_time": decoding, "compilation_time": compiling + more}
        rows.append(_row(name, image, decoded, 8 * len(data)) | {"bytes": len(data)} | times)
    return rows


@functools.partial(jax.jit, static_argnums=0)
def _forward(model: MLIC, params: Params, pixels: Array, quality: Array | None) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        out: Any = model.apply({"params": params}, pixels.astype(jnp.float32) / 255, quality=quality)
    bits = out.y_bits.sum(axis=(1, 2, 3)) + out.z_bits.sum(axis=(1, 2, 3))
    return jnp.round(out.x_hat.clip(0, 1) * 255).astype(jnp.uint8), bits


def estimate(source: Source, codec: Codec, quality: float | None, label: str) -> list[Row]:
    """From likelihoods, with no file. Images of one size go through together, one on each device."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("batch",))
    whole, split = (jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(*axes)) for axes in ((), ("batch",)))
    params, rows = jax.device_put(codec.params, whole), {}
    waiting: dict[tuple[int, ...], list[tuple[int, str, np.ndarray]]] = collections.defaultdict(list)

    def flush(shape: tuple[int, ...]) -> None:
        batch = waiting.pop(shape)
        pixels = np.stack([batch[i % len(batch)][2] for i in range(mesh.size)])
        decoded, bits = jax.device_get(_forward(MLIC(codec.config), params, jax.device_put(pixels, split), quality))
        for i, (index, name, image) in enumerate(batch):
            rows[index] = _row(name, image, decoded[i], float(bits[i])) | {"encoding_time": None, "decoding_time": None}

    for index, (name, image) in enumerate(_images(source, label)):
        waiting[image.shape].append((index, name, image))
        if len(waiting[image.shape]) == mesh.size:
            flush(image.shape)
    for shape in list(waiting):
        flush(shape)
    return [rows[index] for index in sorted(rows)]


def average(rows: Sequence[Row]) -> Row:
    """Means over the images. MS-SSIM is averaged before it is put in dB, as in the paper."""
    columns = {key: [row[key] for row in rows] for key in rows[0] if key != "image"}
    means = {key: None if None in values else sum(values) / len(values) for key, values in columns.items()}
    return means | {"ms-ssim-db": _decibels(means["ms-ssim-rgb"])}
