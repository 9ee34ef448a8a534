"""Training: the step, the host's share of it, and the start. `mlic train --dry-run --data` times the data.

python -m benchmarks.training step tiny [key=value...]     beside this machine's matrix-product rate
python -m benchmarks.training host                         the full model's state on 8 devices, with a stand-in step
python -m benchmarks.training loop FOLDER [key=value...]   a fine-tune's first start and restart, and its rate
"""

import contextlib
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import best_time, report
from mlic_jax.evaluation.complexity import module_costs
from mlic_jax.runtime.programs import usual_settings
from mlic_jax.training import loop as training
from mlic_jax.training import mesh
from mlic_jax.training.batches import Prefetch, globally
from mlic_jax.training.folder import Folder
from mlic_jax.training.recipes import TrainConfig, read_config
from mlic_jax.training.step import Hyperparameters, State, initial_state, train_step
from mlic_jax.weights.architectures import architecture_of


def step(path: str, *settings: str) -> None:
    """Work is counted as the model defines it: 2 operations to a MAC, and the backward pass as two forward ones."""
    config = read_config(path, settings)
    state = jax.jit(functools.partial(initial_state, config))(
        architecture_of(config.model).initial_params(jax.random.key(0))
    )
    batch, compiled = _batch(config), jax.jit(functools.partial(train_step, config), donate_argnums=0)

    def one_step() -> jax.Array:
        nonlocal state
        state, scores = compiled(state, batch)
        return scores["loss"]

    seconds = best_time(one_step, 5)
    macs = sum(cost.macs + cost.other_macs for cost in module_costs(config.model, config.crop, config.crop).values())
    matrix = jnp.ones((2048, 2048))
    report(f"one step on {config.batch_size} crops of {config.crop}", seconds, "s")
    report("achieved", 6 * macs * config.batch_size / seconds / 1e9, "GFLOPS")
    report("a 2048×2048 matrix product", 2 * 2048**3 / best_time(lambda: matrix @ matrix, 5) / 1e9, "GFLOPS")


def _batch(config: TrainConfig) -> dict[str, np.ndarray]:
    numbers = np.arange(config.batch_size, dtype=np.int32)
    images = np.random.default_rng(0).integers(0, 256, (config.batch_size, config.crop, config.crop, 3), np.uint8)
    return {"image": images, "number": numbers, "bad_files": 0 * numbers}


def host() -> None:
    """The stand-in hands every array of the state back, so all of the time is the host's."""
    jax.config.update("jax_num_cpu_devices", 8)
    config = read_config("mlicpp", ["steps=300"])
    whole, split = mesh.shardings(jax.devices())

    def stand_in(config: TrainConfig, state: State, batch: Any, **_: Any) -> tuple[State, dict[str, jax.Array]]:
        return state._replace(step=state.step + 1), dict.fromkeys(("loss", "bpp", "psnr"), state.usual_norm + 1)

    state = jax.tree.map(
        lambda x: jax.device_put(np.zeros(x.shape, x.dtype), whole, may_alias=False), mesh.state_shapes(config)
    )
    report("arrays in the state", len(jax.tree.leaves(state)))
    with tempfile.TemporaryDirectory() as name, mock.patch.object(mesh, "train_step", stand_in):
        with contextlib.closing(Folder(name, config)) as folder:
            step, values = mesh.sharded_step(config, jax.devices()), jax.device_put(Hyperparameters.of(config), whole)
            batches = Prefetch(itertools.repeat(_batch(config)), 1)
            training.run_steps(config, folder, state, lambda *a: step(*a[:2], values), batches, split, lambda _: ())
        report("the host's time for each step", 1000 / _rates(name)[1], "ms")


def _rates(workdir: str) -> list[float]:
    lines = map(json.loads, Path(workdir, "metrics.jsonl").read_text().splitlines())
    return [line["steps_per_second"] for line in lines if "loss" in line]


def loop(folder: str, *settings: str) -> None:
    settings = ("init=embedded", "checkpoint_every=100", "log_every=100", "late_crop=0", *settings)
    with tempfile.TemporaryDirectory() as name:
        os.environ["MLIC_CACHE_DIR"] = name

        def until_first_step(*more: str) -> float:
            options = [f"--set={setting}" for setting in (*settings, "log_every=1", *more)]
            command = [sys.executable, "-m", "mlic_jax", "train", "--config=tiny", f"--data={folder}", *options]
            log, start = Path(name, "start/metrics.jsonl"), time.perf_counter()
            before = log.read_text() if log.exists() else ""
            with subprocess.Popen([*command, f"--workdir={name}/start"], stderr=subprocess.DEVNULL) as process:
                while process.poll() is None and (not log.exists() or len(log.read_text()) <= len(before)):
                    time.sleep(0.1)
                seconds = time.perf_counter() - start
                process.terminate()
            return seconds

        first, again = until_first_step(), until_first_step()
        report(f"a restart ({again:.0f} s) / the first start ({first:.0f} s)", again / first, "×", 1 / 3)

        config = read_config("tiny", [*settings, "steps=200", "validate_every=1000"])
        training.train(config, folder, f"{name}/run", compiled=(compiled := {}))
        step = next(program for (title, _), program in compiled.items() if title != "validation")
        with contextlib.closing(Folder(f"{name}/run", config)) as run, usual_settings():
            whole, split = mesh.shardings(jax.devices())
            state, batch = jax.device_put(training.starting_state(config, run), whole), _batch(config)
            batch = globally(mesh.with_signals(batch), split)
            for count in (3, 100):
                start = time.perf_counter()
                for _ in range(count):
                    state, _ = step(state, batch, Hyperparameters.of(config))
                jax.block_until_ready(state)
        bare, rate = 100 / (time.perf_counter() - start), _rates(f"{name}/run")[1]  # the hundred that hold a save
        report(f"the bare step's rate ({bare:.2f}/s) / the loop's ({rate:.2f}/s)", bare / rate, "×", 1 / 0.95)


if __name__ == "__main__":
    {"step": step, "host": host, "loop": loop}[sys.argv[1]](*sys.argv[2:])
