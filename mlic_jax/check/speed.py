"""How fast this machine codes a picture, and trains the full model."""

import dataclasses
import functools
import statistics
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlic_jax.check import files, subjects
from mlic_jax.coding.codec import Codec
from mlic_jax.engine.boxes import ceil_div
from mlic_jax.training import mesh
from mlic_jax.training.config import TrainConfig

_PIXELS = 4 * 256**2  # on one accelerator in one step, at most, so that a small one has the memory
_CPU_CROP = 128


def _seconds(work: Callable[[], Any]) -> float:
    """The median of three runs, after one that may compile."""
    work()
    return statistics.median(timeit.repeat(work, number=1, repeat=3))


def coding() -> dict[str, Any]:
    """The embedded model on a picture of Kodak's size, once compiled."""
    image = np.pad(subjects.picture(), ((0, 512), (0, 768), (0, 0)), "symmetric")[:512, :768].copy()
    codec = Codec(*subjects.model("embedded"))
    with files.variable("MLIC_COMPILE", "always"):
        data = codec.compress(image)
        encode, decode = _seconds(lambda: codec.compress(image)), _seconds(lambda: codec.decompress(data))
    return {"width": 768, "height": 512, "encode_seconds": encode, "decode_seconds": decode}


def _step_seconds(recipe: TrainConfig, devices: list[Any], rows: int, crop: int) -> float:
    config, random = dataclasses.replace(recipe, batch_size=rows), np.random.default_rng(0)
    whole, split = mesh.shardings(devices)
    state = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), mesh.state_shapes(config))
    params = jax.tree.map(lambda zeros: (random.random(zeros.shape, np.float32) - 0.5) / 25, state.params)
    state, batch = mesh.place(state._replace(params=params), whole), mesh.place(subjects.batch(rows, crop), split)
    step, queued = mesh.sharded_step(config, devices), 1 if devices[0].platform == "cpu" else 10
    del params

    def steps() -> None:
        nonlocal state
        for _ in range(queued):  # as in training, the host does not wait for each
            state, _ = step(state, batch)
        jax.block_until_ready(state)

    return _seconds(steps) / queued


def training(recipe: TrainConfig) -> dict[str, Any]:
    """Times a step at each of the recipe's crops. Where its batch may not fit, a smaller one is scaled by pixels."""
    devices, on_cpu = mesh.every_device(), jax.default_backend() == "cpu"
    devices = jax.local_devices()[:1] if on_cpu else devices  # the CPU's devices share its cores
    timed, stages = functools.cache(functools.partial(_step_seconds, recipe, devices)), list[dict[str, Any]]()
    early = min(recipe.late_crop_step, recipe.steps) if recipe.late_crop else recipe.steps
    for crop, steps in ((recipe.crop, early), (recipe.late_crop, recipe.steps - early)):
        if steps:
            share = min(ceil_div(recipe.batch_size, len(devices)), max(_PIXELS // crop**2, 1))
            rows, side = (1, min(crop, _CPU_CROP)) if on_cpu else (share * len(devices), crop)
            seconds, scale = timed(rows, side), max(recipe.batch_size * crop**2 / (rows * side**2), 1)
            measured = {"batch": rows, "crop": side, "seconds": seconds}
            stages.append({"steps": steps, "crop": crop, "timed": measured, "step_seconds": seconds * scale})
    days = sum(stage["steps"] * stage["step_seconds"] for stage in stages) / 86400
    return {"devices": len(devices), "batch": recipe.batch_size, "stages": stages, "days": days}
