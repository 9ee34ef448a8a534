"""What a run writes down. It reads the devices a few steps late, and writes in a thread, so that they never wait."""

import collections
import concurrent.futures
import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from mlic_jax.errors import BucketError, MlicError, is_out_of_memory
from mlic_jax.training import process
from mlic_jax.training.folder import Folder
from mlic_jax.training.loss import Scores
from mlic_jax.training.settings import TrainConfig
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.starvation import Alarm
from mlic_jax.training.step import State

AHEAD = 2  # steps that are on the devices' queue before the host reads a result
Validation = Sequence[tuple[Scores, Array | None]]  # for each batch, its scores, and a picture if it has one


class _Step(NamedTuple):
    number: int
    scores: Scores
    validation: Validation
    snapshot: State | None


class Reports:
    """Every host reads the same step's scores at the same point, so all agree on when to stop."""

    def __init__(self, config: TrainConfig, folder: Folder, stacks: Stacks, start: int) -> None:
        self._config, self._folder, self._stacks = config, folder, stacks
        self._unread: collections.deque[_Step] = collections.deque()
        self._recent: list[dict[str, float]] = []
        self._since = time.monotonic()
        self._alarm = Alarm()
        self._writer = concurrent.futures.ThreadPoolExecutor(1, "mlic-writer")
        self._writes: collections.deque[concurrent.futures.Future[None]] = collections.deque()
        self._saving: concurrent.futures.Future[None] | None = None
        self.told_to_stop = False
        self.lost: BucketError | None = None  # it does not end the run at once, since all hosts must stop together
        self._bar = tqdm(
            total=config.steps,
            initial=start,
            unit="step",
            smoothing=0,
            file=process.STDERR,
            dynamic_ncols=True,
            mininterval=0.2 if sys.stderr and sys.stderr.isatty() else 20,
            maxinterval=60,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{rate_noinv_fmt}, {remaining} left{postfix}]",
            disable=not folder.leads,
        )

    def add(self, number: int, scores: Scores, to_save: State | None) -> None:
        """Queues a step that has been dispatched. The next step will reuse the state's memory, so it is copied."""
        snapshot = (
            jax.tree.map(_copy, to_save._replace(vgg=None)) if to_save is not None and self._folder.leads else None
        )
        for score in scores.values():
            score.copy_to_host_async()
        self._unread.append(_Step(number, scores, (), snapshot))
        if len(self._unread) > AHEAD:
            self._read(self._unread.popleft())

    def add_validation(self, validation: Validation) -> None:
        """Adds it to the last step, which is logged even if the validation fails."""
        self._unread[-1] = self._unread[-1]._replace(validation=validation)

    def finish(self) -> None:
        while self._unread:
            self._read(self._unread.popleft())
        self._wait()

    @contextlib.contextmanager
    def saving_if_memory_runs_out(self, latest: Callable[[], State]) -> Iterator[None]:
        """Writes out the steps before the failure, and the latest state, unless the failed step has consumed it."""
        try:
            yield
        except (RuntimeError, ValueError) as error:
            if is_out_of_memory(error):
                with contextlib.suppress(RuntimeError, ValueError):  # as the results of a failed step raise
                    self.finish()
                with contextlib.suppress(RuntimeError, ValueError):
                    self._wait()
                    state = jax.device_get(latest()._replace(vgg=None))
                    if self._folder.leads and state.step > (self._folder.saved_step or 0):
                        self._save(int(state.step), state)
            raise

    def close(self) -> None:
        self._writer.shutdown()
        self._bar.close()

    def _read(self, step: _Step) -> None:
        config, scores = self._config, {key: float(np.asarray(value)) for key, value in step.scores.items()}
        self.told_to_stop |= bool(scores.pop("stop"))
        if (in_a_row := scores.pop("skipped_in_a_row")) >= config.max_skipped:
            self._wait()
            saved = self._folder.saved_step
            remedy = (
                f"The last good checkpoint (step {saved}) is intact. "
                "Lower the rate from there on with `schedule`, or start a new run from it with `init`"
            )
            raise MlicError(
                f"stopped at step {step.number}: {config.max_skipped} steps in a row had a NaN or a huge gradient. "
                + ("Nothing has been saved yet. Check the loss, or lower the rate" if saved is None else remedy)
            )
        counts = {key: int(scores.pop(key)) for key in ("skipped", "bad_files")}
        self._recent.append(scores)
        self._bar.update()
        if share := self._alarm.check(time.monotonic(), scores["data_wait"]):
            remedy = "make its examples cheaper" if config.example else "cut large pictures into smaller files"
            process.announce("")  # which ends the line of the bar
            process.announce(
                f"mlic: warning: the devices spend {share:.0%} of their time waiting for data. "
                f"Give the run more cores, or more threads for slow storage; keep the data on a local disk; or {remedy}"
            )
        if step.number % config.log_every == 0 or step.number == config.steps:
            self._log_recent(step.number, counts)
        if step.validation:
            self._write(self._log_validation, step.number, step.validation)
        if step.snapshot is not None and (not in_a_row or self.told_to_stop or step.number == config.steps):
            if self._saving:  # so that snapshots do not pile up
                self._saving.result()
            self._saving = self._write(self._save, step.number, step.snapshot)
        while self._writes and self._writes[0].done():
            self._writes.popleft().result()  # a failed write ends the run

    def _log_recent(self, number: int, counts: dict[str, int]) -> None:
        now = time.monotonic()
        seconds = now - self._since
        waited = sum(scores["data_wait"] for scores in self._recent)
        pace = {"steps_per_second": len(self._recent) / seconds, "data_wait": min(waited / seconds, 1)}
        line = _means(self._recent) | counts | pace
        self._write(self._folder.log, number, line)
        self._bar.set_postfix({key: f"{line[key]:.4g}" for key in ("loss", "bpp", "psnr", "skipped")}, False)
        self._recent, self._since = [], now

    def _write(self, function: Callable[..., None], *arguments: Any) -> "concurrent.futures.Future[None]":
        self._writes.append(self._writer.submit(function, *arguments))
        return self._writes[-1]

    def _wait(self) -> None:
        while self._writes:
            self._writes.popleft().result()

    def _log_validation(self, number: int, validation: Validation) -> None:
        scores, pictures = zip(*jax.device_get(validation), strict=True)
        prefix = "validation_" if self._config.validation else "sample_"
        self._folder.log(number, {prefix + key: value for key, value in _means(scores).items()}, pictures[0])

    def _save(self, number: int, snapshot: State) -> None:
        state = jax.device_get(snapshot)
        try:
            self._folder.save(number, self._stacks.to_checkpoint(state), self._stacks.unstack(state.average))
        except BucketError as error:
            self.lost = error


def _copy(x: Array) -> Array:
    return jax.device_put(x.addressable_data(0), may_alias=False)


def _means(scores: Sequence[Any]) -> dict[str, float]:
    """Averages the finite values, so that one skipped step does not blank a log line."""
    finite = {key: [float(s[key]) for s in scores if np.isfinite(s[key])] for key in scores[0]}
    return {key: sum(values) / len(values) if values else np.nan for key, values in finite.items()}
