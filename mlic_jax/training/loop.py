"""The training loop, on every device of every host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from mlic_jax.data.pipeline import Batch
from mlic_jax.engine import hosts
from mlic_jax.engine.programs import usual_settings
from mlic_jax.errors import BucketError, MlicError
from mlic_jax.model.config import Params
from mlic_jax.training import distortions, parts, process
from mlic_jax.training.batches import (
    Reserve,
    checked_source,
    fingerprint,
    globally,
    training_batches,
    validation_batches,
)
from mlic_jax.training.config import TrainConfig
from mlic_jax.training.distortions import Distortion
from mlic_jax.training.folder import Folder
from mlic_jax.training.loss import Scores, rate_distortion
from mlic_jax.training.mesh import every_device, place, sharded_step, shardings, state_shapes
from mlic_jax.training.reports import AHEAD, Reports, Validation, say
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.step import State, initial_state


def starting_state(config: TrainConfig, folder: Folder) -> State:
    """Stacked, and on the host."""
    stacks = Stacks(config)
    if folder.saved_step is None:
        params = stacks.stack(parts.starting_params(config))
        return jax.device_get(jax.jit(functools.partial(initial_state, config, stacked=True))(params))
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state_shapes(config))
    return stacks.from_checkpoint(folder.restore(stacks.to_checkpoint(zeros)), zeros)


def train(
    config: TrainConfig,
    data: str,
    workdir: str,
    data_dir: str | Path | None = None,
    distortion: Distortion | None = None,
) -> bool:
    """Starts or resumes a run. Returns whether it reached `config.steps`, as opposed to being told to stop."""
    if distortion is None:
        distortion = distortions.find(config.distortion)
    elif config.distortion:
        raise MlicError(
            f"the config names the distortion {config.distortion!r}, and a function is passed too; drop one"
        )
    else:
        config = dataclasses.replace(config, distortion=distortions.name_of(distortion))
    devices = every_device()
    if config.batch_size % (len(devices) * config.accumulate):
        times = f" × accumulate {config.accumulate}" if config.accumulate > 1 else ""
        raise MlicError(f"batch_size {config.batch_size} does not divide among {len(devices)} devices{times}")
    with usual_settings(), hosts.failing_together():  # so no host leaves before the first has saved
        parts.check_freeze(config)
        parts.check_decodable(config)
        say(f"training on {hosts.describe()}")
        whole, split = shardings(devices)
        source = checked_source(config, data, ("train",), data_dir)
        held_out = (
            checked_source(config, config.validation, ("validation", "test"), data_dir) if config.validation else source
        )
        validate = _validator(config, validation_batches(config, held_out, split), whole, distortion)
        with (
            contextlib.closing(Folder(workdir, config)) as folder,
            process.caching_in(process.cache_place(config, folder.path)),
        ):
            if folder.leads and (change := folder.use_data(data, len(source), fingerprint(source))):
                say(f"mlic: warning: {change}")
            state = starting_state(config, folder)
            start, position = int(state.step), int(state.examples)
            if start >= config.steps:
                say(f"the run is already at step {start}")
                return True
            if start:
                folder.check_weights(Stacks(config).unstack(state.average))
            say(f"{'resuming' if start else 'starting'} at step {start}; compiling")
            step, batches = sharded_step(config, devices, distortion), training_batches(config, source, start, position)
            state = place(state, whole)
            return run_steps(config, folder, state, step, batches, split, validate)


def run_steps(
    config: TrainConfig,
    folder: Folder,
    state: State,
    take_step: Any,
    batches: Iterator[Batch],
    split: NamedSharding,
    validate: Callable[[Params], Validation],
) -> bool:
    """Nothing here waits for the step that it has just dispatched."""

    def placed(batch: Batch, stop: bool) -> Batch:
        return globally(batch | {"stop": np.full(len(batch["number"]), stop)}, split)

    start, reserve = int(state.step), Reserve(batches, AHEAD + 3)  # a stop takes AHEAD + 2 steps
    take_step.lower(state, placed(reserve.first, False)).compile()  # before signals are caught: nothing is to be saved
    folder.start_logs()
    hosts.gather(None)  # if one has lost its bucket by now, no other starts
    with (
        process.stop_signal() as stopping,
        contextlib.closing(Reports(config, folder, Stacks(config), start)) as reports,
        contextlib.closing(
            process.Profiler(config.profile if folder.leads else (), str(folder.logs / "tensorboard"))
        ) as profiler,
    ):
        for step, batch in enumerate(reserve, start + 1):
            profiler.before(step, state)
            state, scores = take_step(state, placed(batch, bool(stopping.is_set() or reserve.lost or reports.lost)))
            last, stop = step == config.steps, reports.told_to_stop
            validation = validate(state.average) if last or step % config.validate_every == 0 else ()
            milestone = config.keep_every and step % config.keep_every == 0
            save = last or stop or milestone or step % config.checkpoint_every == 0
            reports.add(step, scores, validation, state if save else None)
            if last or stop:
                break
        reports.finish()
    if lost := reports.lost or (None if last else reserve.lost):
        raise BucketError(f"{lost}. The run has stopped, and the same command resumes from its last checkpoint")
    return last


def _validator(
    config: TrainConfig, batches: Sequence[Batch], whole: NamedSharding, distortion: Distortion | None
) -> Callable[[Params], Validation]:
    """Scores stacked weights at the codec's precision."""
    stacks, in_float32 = Stacks(config), dataclasses.replace(config, dtype="float32")

    @functools.partial(jax.jit, out_shardings=whole)
    def score(params: Params, batch: Batch) -> tuple[Scores, Array]:
        x = batch["image"].astype(jnp.float32) / 255
        with jax.default_matmul_precision("highest"):
            _, (scores, x_hat) = rate_distortion(in_float32, stacks.unstack(params), x, None, distortion)
        pairs = jnp.concatenate([x[:4], x_hat[:4].clip(0, 1)], axis=1)
        return scores, jnp.round(jnp.concatenate(list(pairs), axis=1) * 255).astype(jnp.uint8)

    return lambda params: [score(params, batch) for batch in batches]
