"""What the benchmarks share."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

from mlic_jax import Codec
from mlic_jax.coding.encoder import encode
from mlic_jax.coding.mlic import MlicCoder
from mlic_jax.engine.entropy import EntropyRunner, for_platform
from mlic_jax.engine.programs import Program
from mlic_jax.images.picture import Picture
from mlic_jax.weights.tensors import checked_model


def best_time(function: Callable[[], Any], runs: int = 3, clock: Callable[[], float] = time.perf_counter) -> float:
    """The shortest of several runs, in seconds. Warm the function first."""
    times = []
    for _ in range(runs):
        start = clock()
        jax.block_until_ready(function())
        times.append(clock() - start)
    return min(times)


def mosaic(image: np.ndarray, height: int, width: int) -> np.ndarray:
    """A photo, mirrored to any size."""
    rows, columns = max(height - image.shape[0], 0), max(width - image.shape[1], 0)
    return np.ascontiguousarray(np.pad(image, ((0, rows), (0, columns), (0, 0)), "symmetric")[:height, :width])


def report(name: str, value: float, unit: str = "", at_most: float | None = None) -> None:
    verdict = "" if at_most is None else f"  ({'meets' if value <= at_most else 'MISSES'} at most {at_most:g})"
    print(f"{name:68} {value:9.3f} {unit}{verdict}", flush=True)


def codec_calls(codec: Codec, platform: str) -> dict[Any, tuple[Program, tuple[Any, ...]]]:
    """Each program of a round trip on 128×128 pixels, with the arguments that it would get on that platform.

    Nothing is compiled: NumPy stands in for each program.
    """
    coder, calls = MlicCoder(checked_model(codec.config, codec.params)), {}
    runner, extent = EntropyRunner(*coder.model), np.array([8, 8], np.int32)

    def record(key: tuple[str, str], function: Callable[..., Any], weights: Any, *inputs: Any) -> Any:
        calls[key] = runner.networks.programs[key], (for_platform(weights, platform), extent, *inputs)
        return function(weights, *inputs)

    x, gain = np.zeros((1, 128, 128, 3), np.uint8), np.ones((1, 1, 1, 1), np.float32)
    for name, transform in {"g_a": coder.g_a, "g_s": coder.g_s}.items():
        for index, stage in enumerate(transform.stages):
            calls[name, index] = stage.program, (transform.params, extent, x, gain)
            x = stage(transform.params, x, gain)
    spies = {key: functools.partial(record, key, function) for key, function in runner.networks.plain.items()}
    with mock.patch.dict(runner.networks.plain, spies), mock.patch.dict(os.environ, MLIC_COMPILE="never"):
        coder.decode(encode(coder, Picture(x[0])))
    return calls
