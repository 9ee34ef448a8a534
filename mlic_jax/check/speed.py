"""How fast this machine codes a picture, and trains the full model."""

import dataclasses
import statistics
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlic_jax.check import subjects
from mlic_jax.coding.codec import Codec
from mlic_jax.engine.boxes import round_up
from mlic_jax.errors import MlicError
from mlic_jax.runtime import environment
from mlic_jax.training import fitting, hardware, mesh
from mlic_jax.training.recipes import TrainConfig
from mlic_jax.training.step import Hyperparameters

_CPU_CROP = 128


def _seconds(work: Callable[[], Any]) -> float:
    """Returns the median of three runs, after one that may compile."""
    work()
    return statistics.median(timeit.repeat(work, number=1, repeat=3))


def coding() -> dict[str, Any]:
    """Times the embedded model on a picture of Kodak's size, once compiled."""
    image = np.pad(subjects.picture(), ((0, 512), (0, 768), (0, 0)), "symmetric")[:512, :768].copy()
    codec = Codec(*subjects.model("embedded"))
    with environment.variables(MLIC_COMPILE="always"):
        data = codec.compress(image)
        encode, decode = _seconds(lambda: codec.compress(image)), _seconds(lambda: codec.decompress(data))
    return {"width": 768, "height": 512, "encode_seconds": encode, "decode_seconds": decode}


def _step_seconds(config: TrainConfig, devices: list[Any], program: Any, crop: int) -> float:
    whole, split = mesh.shardings(devices)
    random = np.random.default_rng(0)
    state = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), mesh.state_shapes(config))
    params = jax.tree.map(lambda zeros: (random.random(zeros.shape, np.float32) - 0.5) / 25, state.params)
    state = mesh.place(state._replace(params=params), whole)
    batch = mesh.place(subjects.batch(config.batch_size, crop), split)
    queued = 1 if devices[0].platform == "cpu" else 10
    del params

    def steps() -> None:
        nonlocal state
        for _ in range(queued):  # as in training, the host does not wait for each
            state, _ = program(state, batch, Hyperparameters.of(config))
        jax.block_until_ready(state)

    return _seconds(steps) / queued


def training(recipe: TrainConfig) -> dict[str, Any]:
    """Times the recipe's step at each of its crops. A CPU takes one small crop, whose time is scaled by the pixels."""
    machine = hardware.present()
    if jax.default_backend() == "cpu":
        machine = machine._replace(devices=jax.local_devices()[:1])  # since they share its cores
        config = dataclasses.replace(recipe, batch_size=1, crop=min(recipe.crop, _CPU_CROP), late_crop=0)
    else:
        config = dataclasses.replace(recipe, batch_size=round_up(recipe.batch_size, len(machine.devices)))
    programs = fitting.compile_run(config, machine)
    if programs.refusal:
        raise MlicError(programs.refusal)
    timed = {
        crop: {
            "batch": config.batch_size,
            "crop": crop,
            "accumulate": fit.accumulate,
            "seconds": _step_seconds(config, machine.devices, fit.program, crop),
        }
        for crop, fit in programs.steps.items()
    }

    stages: list[dict[str, Any]] = []
    early = min(recipe.late_crop_step, recipe.steps) if recipe.late_crop else recipe.steps
    for start, steps in ((0, early), (early, recipe.steps - early)):
        if steps:
            crop, measured = recipe.crop_at(start), timed[config.crop_at(start)]
            scale = max(recipe.batch_size * crop**2 / (measured["batch"] * measured["crop"] ** 2), 1)
            stages.append(
                {"steps": steps, "crop": crop, "timed": measured, "step_seconds": measured["seconds"] * scale}
            )
    days = sum(stage["steps"] * stage["step_seconds"] for stage in stages) / 86400
    return {"devices": len(machine.devices), "batch": recipe.batch_size, "stages": stages, "days": days}
