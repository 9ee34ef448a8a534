"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

from mlic_jax import Codec
from mlic_jax.coding.programs import Program


def best_time(function: Callable[[], Any], runs: int = 3) -> float:
    """The shortest of several runs, in seconds. Warm the function first."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def mosaic(image: np.ndarray, height: int, width: int) -> np.ndarray:
    """A photo, mirrored to any size."""
    rows, columns = max(height - image.shape[0], 0), max(width - image.shape[1], 0)
    return np.ascontiguousarray(np.pad(image, ((0, rows), (0, columns), (0, 0)), "symmetric")[:height, :width])


def report(name: str, value: float, unit: str = "", at_most: float | None = None) -> None:
    verdict = "" if at_most is None else f"  ({'meets' if value <= at_most else 'MISSES'} at most {at_most:g})"
    print(f"{name:68} {value:9.3f} {unit}{verdict}", flush=True)


def codec_calls(codec: Codec, image: np.ndarray) -> dict[Any, tuple[Program, tuple[Any, ...]]]:
    """Each network that a round trip runs, with the arguments that it gets."""
    with mock.patch.object(Program, "__call__", autospec=True, side_effect=Program.__call__) as spy:
        codec.decompress(codec.compress(image))
    keys = {program: key for key, program in codec._engine.programs.items()}
    return {keys[call.args[0]]: (call.args[0], call.args[1:]) for call in spy.call_args_list if call.args[0] in keys}
