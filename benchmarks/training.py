"""The training step beside this machine's matrix-product rate, and the data pipeline on one core.

python -m benchmarks.training step configs/tiny.toml [key=value...]
python -m benchmarks.training data FOLDER CROP
"""

import functools
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import best_time, report
from mlic_jax.data.pipeline import Crops
from mlic_jax.data.sources import open_source
from mlic_jax.evaluation.complexity import module_costs
from mlic_jax.model.mlic import initial_params
from mlic_jax.training.config import TrainConfig, read_config
from mlic_jax.training.step import initial_state, train_step


def step(path: str, *settings: str) -> None:
    """Work is counted as the model defines it: 2 operations to a MAC, and the backward pass as two forward ones."""
    config = read_config(Path(path), settings)
    state = jax.jit(functools.partial(initial_state, config))(initial_params(config.model, jax.random.key(0)))
    numbers = np.arange(config.batch_size, dtype=np.int32)
    images = np.random.default_rng(0).integers(0, 256, (config.batch_size, config.crop, config.crop, 3), np.uint8)
    compiled = jax.jit(functools.partial(train_step, config), donate_argnums=0)

    def one_step() -> jax.Array:
        nonlocal state
        state, scores = compiled(state, {"image": images, "number": numbers, "bad_files": 0 * numbers})
        return scores["loss"]

    seconds = best_time(one_step, 5)
    macs = sum(cost.macs + cost.other_macs for cost in module_costs(config.model, config.crop, config.crop).values())
    matrix = jnp.ones((2048, 2048))
    report(f"one step on {config.batch_size} crops of {config.crop}", seconds, "s")
    report("achieved", 6 * macs * config.batch_size / seconds / 1e9, "GFLOPS")
    report("a 2048×2048 matrix product", 2 * 2048**3 / best_time(lambda: matrix @ matrix, 5) / 1e9, "GFLOPS")


def data(folder: str, crop: str) -> None:
    batches = Crops(open_source(folder), int(crop), 0, TrainConfig().jpeg_short_side).batches(0, 4, threads=1)
    next(batches)
    start = time.process_time()
    count = sum(len(next(batches)["image"]) for _ in range(40))
    report("images for each second of one core", count / (time.process_time() - start))


if __name__ == "__main__":
    {"step": step, "data": data}[sys.argv[1]](*sys.argv[2:])
