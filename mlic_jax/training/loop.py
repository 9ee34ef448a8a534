"""The training loop, on every device of every host."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from mlic_jax import perceptual
from mlic_jax.data.pipeline import Batch
from mlic_jax.data.sources import Source
from mlic_jax.errors import MlicError, first_line, is_out_of_memory
from mlic_jax.runtime import compile_cache, hosts
from mlic_jax.runtime.programs import host, usual_settings
from mlic_jax.training import (
    distortions,
    fitting,
    freezing,
    hardware,
    initialization,
    mesh,
    optimizers,
    process,
    resuming,
)
from mlic_jax.training.batches import (
    Data,
    Prefetch,
    globally,
    open_pictures,
    training_batches,
    validation_batches,
    validation_example,
)
from mlic_jax.training.folder import Folder
from mlic_jax.training.loss import Scores
from mlic_jax.training.models import trainable
from mlic_jax.training.reports import AHEAD, Reports, Validation
from mlic_jax.training.settings import TrainConfig
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.starvation import IdleClock
from mlic_jax.training.step import Hyperparameters, State, initial_state


def check_config(config: TrainConfig, devices: int) -> Any:
    """Refuses what could not be trained. Returns VGG's weights if the loss needs them."""
    if config.batch_size % (devices * config.accumulate):
        times = f" × accumulate {config.accumulate}" if config.accumulate > 1 else ""
        raise MlicError(f"batch_size {config.batch_size} does not divide among {devices} devices{times}")
    optimizers.check(config)
    freezing.check_weights(config)
    trainable(config).check_decodable()
    needs_vgg = any(distortions.vgg_argument(function) for _, _, function in config.terms())
    return jax.device_get(perceptual.weights()) if needs_vgg else None


def starting_state(config: TrainConfig, folder: Folder) -> State:
    """Returns the state to start or resume from, stacked and on the host."""
    stacks = Stacks(config)
    if folder.saved_step is None:
        with jax.default_device(host()):  # a GPU would compile a kernel for each shape of weight
            params = stacks.stack(initialization.starting_params(config))
            return jax.device_get(jax.jit(functools.partial(initial_state, config, stacked=True))(params))
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), mesh.state_shapes(config))
    return stacks.from_checkpoint(folder.restore(stacks.to_checkpoint(zeros)), zeros)


def train(
    config: TrainConfig,
    data: str | Data,
    workdir: str,
    data_dir: str | Path | None = None,
    excluded: Source | None = None,
    compiled: fitting.Compiled | None = None,
) -> bool:
    """Starts or resumes a run. Returns whether it reached `config.steps`, as opposed to being told to stop.

    The pictures in `excluded`, such as a test set, are not trained on. A folder that holds a run with other settings,
    code or pictures is refused, unless these continue it. The runs of a sweep share `compiled`.
    """
    with usual_settings(), hosts.failing_together():  # so no host leaves before the first has saved
        vgg = check_config(config, jax.device_count())
        code = resuming.code_record(config, vgg)
        process.announce(f"training on {hosts.describe()}")
        data = open_pictures(config, data, data_dir, excluded) if isinstance(data, str) else data
        with (
            contextlib.closing(Folder(workdir, config)) as folder,
            compile_cache.kept_in(process.cache_place(config)),
        ):
            if folder.saved_step is not None:
                resuming.check_examples(folder.path, data.record)
                resuming.check_code(folder.path, code)
                if change := resuming.check_data(folder.path, data.record, folder.saved_step == config.steps):
                    process.announce(f"mlic: warning: {change}")
            init = resuming.init_record(folder.path, config, folder.saved_step)
            folder.records |= {"data": data.record, "code": code} | ({"init": init} if config.init else {})
            state = starting_state(config, folder)
            start = int(state.step)
            if start:
                folder.check_weights(Stacks(config).unstack(state.average))
            if start == config.steps:
                process.announce(f"the run is already at step {start}")
                return True
            process.announce(f"{'resuming' if start else 'starting'} at step {start}; compiling")
            return _compile_and_run(config, data, folder, state._replace(vgg=vgg), compiled)


@contextlib.contextmanager
def _memory_errors_in_one_line(folder: Folder, programs: fitting.Programs) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
        saved = "" if folder.saved_step is None else f", and the run resumes from step {folder.saved_step}"
        split = max(fit.accumulate for fit in programs.steps.values())
        remedy = f"End other jobs on it, or set accumulate above {split}{saved}"
        raise MlicError(f"a device ran out of memory ({first_line(error)}). {remedy}") from error


def _compile_and_run(
    config: TrainConfig, data: Data, folder: Folder, state: State, compiled: fitting.Compiled | None
) -> bool:
    """Compiles the run's programs, and takes its steps.

    Signals are not yet caught while it compiles, since there is nothing to save.
    """
    start = int(state.step)
    machine = hardware.present()
    prefetch = Prefetch(training_batches(config, data.training, start, int(state.examples)), AHEAD + 3)
    example = validation_example(config, data.validation)
    programs = fitting.compile_run(config, machine, start, state.vgg, example, compiled)
    if programs.refusal:
        raise MlicError(programs.refusal)
    for line in programs.splits:
        process.announce(line)

    assert programs.validation is not None
    whole, split = mesh.shardings(machine.devices)
    score = programs.validation.program

    def take_step(state: State, batch: Batch, crop: int) -> tuple[State, Scores]:
        return programs.steps[crop].program(state, batch, hyperparameters)

    def validate(state: State) -> Validation:
        return [score(state.average, state.vgg, batch, hyperparameters) for batch in held_out]

    with _memory_errors_in_one_line(folder, programs):
        hyperparameters = mesh.place(jax.tree.map(np.asarray, Hyperparameters.of(config)), whole)
        held_out = validation_batches(config, data.validation, split, programs.validation.accumulate)
        return run_steps(config, folder, mesh.place(state, whole), take_step, prefetch, split, validate)


def run_steps(
    config: TrainConfig,
    folder: Folder,
    state: State,
    take_step: Callable[[State, Batch, int], tuple[State, Scores]],
    prefetch: Prefetch,
    split: NamedSharding,
    validate: Callable[[State], Validation],
) -> bool:
    """Runs the loop. Nothing waits for the step just dispatched, so a stop takes AHEAD + 2 prefetched batches."""
    start = int(state.step)
    folder.start_logs()
    hosts.gather(None)  # if one has lost its bucket by now, no other starts
    with (
        process.stop_signal() as stopping,
        contextlib.closing(Reports(config, folder, Stacks(config), start)) as reports,
        contextlib.closing(IdleClock()) as clock,
        contextlib.closing(
            process.Profiler(config.profile if folder.leads else (), str(folder.logs / "tensorboard"))
        ) as profiler,
        reports.saving_if_memory_runs_out(lambda: state),
    ):
        for step, batch in enumerate(prefetch, start + 1):
            data_wait = clock.idle_seconds()
            profiler.before(step, state)
            batch = mesh.with_signals(batch, bool(stopping.is_set() or prefetch.lost or reports.lost), data_wait)
            state, scores = take_step(state, globally(batch, split), config.crop_at(step - 1))
            last = step == config.steps
            stop = reports.told_to_stop
            milestone = config.keep_every and step % config.keep_every == 0
            grows = config.crop_at(step) != config.crop_at(step - 1)  # after which memory is likeliest to run out
            save = last or stop or milestone or grows or step % config.checkpoint_every == 0
            reports.add(step, scores, state if save else None)
            if last or step % config.validate_every == 0:
                reports.add_validation(validate(state))
            if last or stop:
                break
            clock.wait_for_data(scores["loss"])
        reports.finish()
    if lost := reports.lost or (None if last else prefetch.lost):
        raise type(lost)(f"{lost}. The run has stopped, and the same command resumes from its last checkpoint")
    return last
