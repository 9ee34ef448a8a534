"""What the benchmarks share."""

import functools
import json
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax
import numpy as np

from mlic_jax.check import subjects
from mlic_jax.derived.traces import Given, TraceCache
from mlic_jax.engine import plan, plan_cache, xla
from mlic_jax.model.config import ModelConfig
from mlic_jax.runtime.programs import Program
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import Model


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


def report(
    name: str, value: float, unit: str = "", at_most: float | None = None, at_least: float | None = None
) -> None:
    verdict = "" if at_most is None else f"  ({'meets' if value <= at_most else 'MISSES'} at most {at_most:g})"
    verdict += "" if at_least is None else f"  ({'meets' if value >= at_least else 'MISSES'} at least {at_least:g})"
    print(f"{name:68} {value:9.3f} {unit}{verdict}", flush=True)


def codec_programs(model: Model, platform: str) -> Iterator[tuple[str, Program, list[Any]]]:
    """Each program of a round trip on 128×128 pixels, with its network's name and its arguments on that platform."""
    plans = plan_cache.traced(model.config)
    cells = (8, 8)

    def replayed(name: str, *inputs: Any) -> Generator[Any, None, Any]:
        ops, constants = xla.bind(plans, name, model.params, platform)
        values = constants | dict(enumerate(inputs))
        for run, reads, results, program in xla.programs_of(json.dumps(ops), name in plan.EXACT, cells):
            first = next(iter(run.values()))
            if first.name == "code":
                values[results[0]] = values[first.inputs[1]]
                continue
            yield name, program, (arguments := [np.array(cells, np.int32), *(values[each] for each in reads)])
            values.update(zip(results, jax.eval_shape(program.function, *arguments), strict=True))
        return values[results[0]]

    x = np.zeros((1, 128, 128, 3), np.float32)
    for name in ("g_a", "g_s"):
        x = yield from replayed(name, x, np.ones((1, 1, 1, 1), np.float32))
    z = yield from replayed("h_a", np.zeros((1, *cells, model.config.latent_channels), np.float32))
    hyper = yield from replayed("h_s", np.zeros(z.shape, np.int32))
    yield from replayed("mem", hyper)


def two_slices() -> Model:
    """The paper's model at full width, with the two slices that hold every kind of module, and weights of zero."""
    config = ModelConfig(slices=(32, 32))
    return Model(
        config, jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), architecture_of(config).param_shapes())
    )


def on_device_programs() -> list[tuple[Program, Any]]:
    """Each program of a derived codec with `portable=False`, with its arguments."""
    forward = functools.partial(subjects.Gated().apply, method="with_latent")
    traces = TraceCache(forward, {"params": subjects.model("derived").params}, "lax")
    return list(traces.executor((512, 768, 3), Given(), portable=False).compiled().items())
