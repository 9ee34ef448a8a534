"""Compiles all that a run will need before its first step, and splits the batches that would not fit a device.

A run has one program for each crop that it will reach, and one for validation. The compiler says how much memory each
takes. Where that is too much, the program is compiled again for a batch in more parts, until it fits.
"""

import concurrent.futures
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mlic_jax.errors import is_out_of_memory
from mlic_jax.forward.example import Example
from mlic_jax.runtime.jaxprs import shape_of
from mlic_jax.runtime.programs import memory_of
from mlic_jax.training import mesh
from mlic_jax.training.hardware import Hardware
from mlic_jax.training.models import trainable
from mlic_jax.training.settings import TrainConfig
from mlic_jax.training.splitting import reason_not_to_split
from mlic_jax.training.step import Hyperparameters, State

USABLE = 0.95  # of a device's memory. The rest is for queued batches, cuDNN's workspace and gaps between arrays


class Fit(NamedTuple):
    """A compiled program, and what it needs of each device."""

    accumulate: int  # the parts that a batch is split into
    memory: float  # in bytes, with a copy of the state for a checkpoint; infinite if the compiler itself ran out
    fits: bool
    seconds: float  # of all attempts at tracing and compiling it
    program: Any


class Programs(NamedTuple):
    steps: dict[int, Fit]  # by crop
    validation: Fit | None
    refusal: str | None  # why the run cannot start
    splits: list[str]  # a sentence for each crop whose batch has been split


Compiled = dict[tuple[str, int], Any]  # programs, by their name and split


class _Task(NamedTuple):
    """A program that is yet to be compiled."""

    name: str
    lower: Callable[[int], Any]  # for a batch in that many parts
    held: int  # the bytes that stay on the device beside its arguments


def compile_run(
    config: TrainConfig,
    hardware: Hardware,
    start: int = 0,
    vgg: Any = None,
    validation: Example | None = None,
    compiled: Compiled | None = None,
) -> Programs:
    """Compiles the steps from `start` on, and the validation on such examples if there are any.

    Runs that differ only in their `Hyperparameters` may share `compiled`, which this adds to.
    """
    devices = hardware.devices
    state = mesh.state_shapes(config)
    crops = config.examples_from(start)
    tasks = [_step_task(config, devices, state._replace(vgg=vgg), example) for example in crops.values()]
    if validation:
        tasks.append(_validation_task(config, devices, state._replace(vgg=vgg), validation))

    compiler = _Compiler(hardware, {} if compiled is None else compiled)
    rows = config.batch_size // len(devices)
    asked = compiler.attempt(tasks, config.accumulate)
    found = [compiler.split_until_it_fits(task, fit, rows) for task, fit in zip(tasks, asked, strict=True)]

    as_asked, as_found = (dict(zip(crops, fits, strict=False)) for fits in (asked, found))
    return _judged(config, hardware, vgg, as_asked, as_found, found[-1] if validation else None)


def _judged(
    config: TrainConfig,
    hardware: Hardware,
    vgg: Any,
    as_asked: dict[int, Fit],
    as_found: dict[int, Fit],
    validated: Fit | None,
) -> Programs:
    """Chooses between each crop's step as the config asks for it and as it fits, and words the splits or a refusal."""
    if crop := next((crop for crop, fit in as_found.items() if not fit.fits), None):
        lacking = _shortfall(config, hardware, crop, as_found[crop])
        return Programs(as_found, validated, f"{lacking}, even if it takes them one at a time. {_savings(config)}", [])
    if validated and not validated.fits:
        refusal = "validation does not fit a device, even one example at a time. Validate on smaller examples"
        return Programs(as_found, validated, refusal, [])

    lacks = {crop: _shortfall(config, hardware, crop, fit) for crop, fit in as_asked.items() if not fit.fits}
    if lacks and (reason := reason_not_to_split(config, vgg)):
        crop = max(lacks, key=lambda crop: as_found[crop].accumulate)
        remedy = f"It fits with accumulate = {as_found[crop].accumulate}"
        return Programs(as_asked, validated, f"{lacks[crop]}. It is not split for you, since {reason}. {remedy}", [])
    splits = [f"{lack}, so its batch is split into {as_found[crop].accumulate}" for crop, lack in lacks.items()]
    return Programs(as_found, validated, None, splits)


def _batch_shapes(config: TrainConfig, example: Example, rows: int) -> dict[str, Any]:
    x, given = example.batch(rows)
    counts = jax.ShapeDtypeStruct((rows,), np.int32)
    pixels = {"image": x, "given": given} if config.example else {"image": jax.ShapeDtypeStruct(x.shape, np.uint8)}
    return pixels | {"number": counts, "bad_files": counts}


def _size(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _step_task(config: TrainConfig, devices: Sequence[Any], state: State, example: Example) -> _Task:
    batch = jax.tree.map(shape_of, mesh.with_signals(_batch_shapes(config, example, config.batch_size)))

    def lower(accumulate: int) -> Any:
        step = mesh.sharded_step(dataclasses.replace(config, accumulate=accumulate), devices)
        return step.lower(state, batch, Hyperparameters.of(config))

    return _Task(f"step on {example.shape}", lower, _size(state._replace(vgg=None)))


def _validation_task(config: TrainConfig, devices: Sequence[Any], state: State, example: Example) -> _Task:
    def lower(accumulate: int) -> Any:
        batch = _batch_shapes(config, example, config.batch_size // accumulate)
        score = mesh.sharded_validation(config, devices)
        return score.lower(state.average, state.vgg, batch, Hyperparameters.of(config))

    return _Task("validation", lower, 2 * _size(state._replace(vgg=None)) - _size(state.average))


class _Compiler:
    def __init__(self, hardware: Hardware, compiled: Compiled) -> None:
        self._hardware = hardware
        self._compiled = compiled

    def attempt(self, tasks: Sequence[_Task], accumulate: int) -> list[Fit]:
        """XLA compiles mostly on one core, so each program is compiled in a thread while the next is traced.

        Hosts exchange the timings of kernels as they compile, so several hosts take one program at a time.
        """
        with concurrent.futures.ThreadPoolExecutor(len(tasks) if jax.process_count() == 1 else 1) as threads:
            fits = []
            for task in tasks:
                start = time.monotonic()
                lowered = None if (task.name, accumulate) in self._compiled else task.lower(accumulate)
                fits.append(threads.submit(self._compile, task, accumulate, lowered, time.monotonic() - start))
            return [fit.result() for fit in fits]

    def split_until_it_fits(self, task: _Task, fit: Fit, rows: int) -> Fit:
        """Returns the first split of a device's `rows` that fits, or else that into single rows."""
        while not fit.fits and fit.accumulate < rows:
            splits = [count for count in range(fit.accumulate + 1, rows + 1) if rows % count == 0]
            hopeful = [count for count in splits if self._has_room(_memory_lower_bound(fit, count))]
            [next_fit] = self.attempt([task], min(hopeful, default=rows))
            fit = next_fit._replace(seconds=fit.seconds + next_fit.seconds)
        return fit

    def _has_room(self, memory: float) -> bool:
        return memory < USABLE * self._hardware.memory

    def _compile(self, task: _Task, accumulate: int, lowered: Any, tracing_seconds: float) -> Fit:
        """Compiles and measures one program. `lowered` is None for a program that an earlier run has compiled."""
        start = time.monotonic()
        if lowered:
            self._compiled[task.name, accumulate] = _compiled_if_there_is_room(lowered)
        program = self._compiled[task.name, accumulate]
        memory = task.held + memory_of(program) if program else math.inf
        return Fit(accumulate, memory, self._has_room(memory), tracing_seconds + time.monotonic() - start, program)


def _compiled_if_there_is_room(lowered: Any) -> Any:
    """A TPU's compiler refuses what is too large, and a GPU's runs out of memory as it times kernels."""
    try:
        return lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            return None
        raise


def _memory_lower_bound(fit: Fit, accumulate: int) -> float:
    """Returns a lower bound for a split into more parts, which shrinks only the temporary arrays."""
    if fit.program is None:
        return 0
    return fit.memory - fit.program.memory_analysis().temp_size_in_bytes * (1 - fit.accumulate / accumulate)


def _shortfall(config: TrainConfig, hardware: Hardware, crop: int, fit: Fit) -> str:
    """Says what a step needs, and what a device has."""
    on = f"{config.batch_size} examples" if config.example else f"{config.batch_size} crops of {crop}"
    needs = f"{fit.memory / 1e9:.3g} GB" if fit.memory < math.inf else "too much memory"
    return f"a step on {on} needs {needs} on each device, which has room for {USABLE * hardware.memory / 1e9:.3g} GB"


def _savings(config: TrainConfig) -> str:
    """Names the ways to save memory that this config has not taken."""
    ways = ["Use smaller examples" if config.example else "Use a smaller crop", "a smaller model"]
    return ", or ".join(ways + trainable(config).memory_savings())
