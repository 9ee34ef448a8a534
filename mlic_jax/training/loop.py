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

from mlic_jax import perceptual
from mlic_jax.data.pipeline import Batch
from mlic_jax.data.sources import Source
from mlic_jax.engine import hosts
from mlic_jax.engine.programs import usual_settings
from mlic_jax.errors import MlicError
from mlic_jax.model.config import Params
from mlic_jax.training import distortions, optimizers, parts, process, resuming
from mlic_jax.training.batches import Data, Reserve, globally, open_pictures, training_batches, validation_batches
from mlic_jax.training.folder import Folder
from mlic_jax.training.loss import Scores, inputs_of, outcome
from mlic_jax.training.mesh import every_device, place, sharded_step, shardings, state_shapes
from mlic_jax.training.reports import AHEAD, Reports, Validation, say
from mlic_jax.training.settings import TrainConfig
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
    data: str | Data,
    workdir: str,
    data_dir: str | Path | None = None,
    excluded: Source | None = None,
) -> bool:
    """Starts or resumes a run. Returns whether it reached `config.steps`, as opposed to being told to stop.

    The pictures in `excluded`, such as a test set, are not trained on. A folder that holds a run with other settings,
    code or pictures is refused, unless these continue it.
    """
    devices = every_device()
    if config.batch_size % (len(devices) * config.accumulate):
        times = f" × accumulate {config.accumulate}" if config.accumulate > 1 else ""
        raise MlicError(f"batch_size {config.batch_size} does not divide among {len(devices)} devices{times}")
    with usual_settings(), hosts.failing_together():  # so no host leaves before the first has saved
        optimizers.check(config)
        parts.check_weights(config)
        parts.check_decodable(config)
        needs_vgg = any(distortions.vgg_argument(function) for _, _, function in config.terms())
        vgg = jax.device_get(perceptual.weights()) if needs_vgg else None
        code = resuming.code_record(config, vgg)
        say(f"training on {hosts.describe()}")
        whole, split = shardings(devices)
        data = open_pictures(config, data, data_dir, excluded) if isinstance(data, str) else data
        validate = _validator(config, validation_batches(config, data.validation, split), whole)
        with (
            contextlib.closing(Folder(workdir, config)) as folder,
            process.caching_in(process.cache_place(config)),
        ):
            if folder.saved_step is not None:
                resuming.check_examples(folder.path, data.record)
                resuming.check_code(folder.path, code)
                if change := resuming.check_data(folder.path, data.record, folder.saved_step == config.steps):
                    say(f"mlic: warning: {change}")
            init = resuming.init_record(folder.path, config, folder.saved_step)
            folder.records |= {"data": data.record, "code": code} | ({"init": init} if config.init else {})
            state = starting_state(config, folder)
            start = int(state.step)
            if start:
                folder.check_weights(Stacks(config).unstack(state.average))
            if start == config.steps:
                say(f"the run is already at step {start}")
                return True
            say(f"{'resuming' if start else 'starting'} at step {start}; compiling")
            batches = training_batches(config, data.training, start, int(state.examples))
            state = place(state._replace(vgg=vgg), whole)
            return run_steps(config, folder, state, sharded_step(config, devices), batches, split, validate)


def run_steps(
    config: TrainConfig,
    folder: Folder,
    state: State,
    take_step: Any,
    batches: Iterator[Batch],
    split: NamedSharding,
    validate: Callable[[State], Validation],
) -> bool:
    """Nothing here waits for the step that it has just dispatched."""

    def placed(batch: Batch, stop: bool) -> Batch:
        return globally(batch | {"stop": np.full(len(batch["number"]), stop)}, split)

    start = int(state.step)
    reserve = Reserve(batches, AHEAD + 3)  # a stop takes AHEAD + 2 steps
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
            last = step == config.steps
            stop = reports.told_to_stop
            validation = validate(state) if last or step % config.validate_every == 0 else ()
            milestone = config.keep_every and step % config.keep_every == 0
            save = last or stop or milestone or step % config.checkpoint_every == 0
            reports.add(step, scores, validation, state if save else None)
            if last or stop:
                break
        reports.finish()
    if lost := reports.lost or (None if last else reserve.lost):
        raise type(lost)(f"{lost}. The run has stopped, and the same command resumes from its last checkpoint")
    return last


def _validator(config: TrainConfig, batches: Sequence[Batch], whole: NamedSharding) -> Callable[[State], Validation]:
    """Scores the EMA weights as the codec runs them: in full float32, and with `train` false."""
    stacks = Stacks(config)
    in_float32 = dataclasses.replace(config, dtype="float32")

    @functools.partial(jax.jit, out_shardings=whole)
    def score(params: Params, vgg: Any, batch: Batch) -> tuple[Scores, Array | None]:
        x, given = inputs_of(config, batch)
        with jax.default_matmul_precision("highest"):
            _, scores, x_hat, _ = outcome(in_float32, stacks.unstack(params), x, None, vgg, given)
        if x.ndim != 4 or x.shape[3] not in (1, 3):
            return scores, None
        pairs = jnp.concatenate([x[:4], x_hat[:4]], axis=1).clip(0, 1)
        return scores, jnp.round(jnp.concatenate(list(pairs), axis=1) * 255).astype(jnp.uint8)

    return lambda state: [score(state.average, state.vgg, batch) for batch in batches]
