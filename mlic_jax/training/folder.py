"""A training folder, local or `gs://`: everything that a run writes, in an order that survives `kill -9`.

Opening one takes its lock and finds the last checkpoint. A save writes the weights first and Orbax's checkpoint after
them, with a marker file around both. So the next run can tell the weights of a save that was cut short, which it may
replace, from any others, which it may not. Logs are appended to, and cut back to the checkpoint when a run resumes.

    config.json, data.json, code.json, init.json     what decided the steps so far; see resuming.py
    checkpoints/         Orbax: everything needed to resume
    model.safetensors    the EMA weights at the latest checkpoint
    milestones/          the same, at every `keep_every` steps
    kept/                copies of the weights that have written files. Training never touches them
    metrics.jsonl        one line for each log or validation
    tensorboard/
"""

import contextlib
import json
import logging
import math
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from orbax.checkpoint import checkpoint_managers as policies

from mlic_jax.errors import BucketError, MlicError, first_line
from mlic_jax.model.config import Params
from mlic_jax.runtime import hosts
from mlic_jax.storage.files import as_path, is_remote, write_atomically, write_bytes
from mlic_jax.storage.locks import Lock
from mlic_jax.training import resuming
from mlic_jax.training.board import Board
from mlic_jax.training.settings import TrainConfig
from mlic_jax.weights import store, tensors
from mlic_jax.weights.tensors import Model

_SAVING = "checkpoints/.saving"  # holds the step of a save, from before its weights are written until it is whole


class Folder:
    """Every device holds the whole state, so the first process alone writes, and no other waits for it."""

    def __init__(self, name: str, config: TrainConfig) -> None:
        self._remote = is_remote(name)
        self.path = as_path(name) if self._remote else as_path(name).resolve()
        self._config = config
        self.leads = jax.process_index() == 0
        self._checkpoints: ocp.CheckpointManager | None = None
        self._board: Board | None = None
        self.records: dict[str, Any] = {"config": config.to_table()}  # `start_logs` writes each as NAME.json
        with contextlib.ExitStack() as self._opened:
            self._lock = self._take_lock()
            self._check_shared()
            self._opened.callback(logging.getLogger("absl").setLevel, logging.getLogger("absl").level)
            logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns about its own defaults
            if self.leads:
                self._checkpoints = self._opened.enter_context(contextlib.closing(self._manager()))
            latest = self._checkpoints.latest_step() if self._checkpoints else None
            self.saved_step: int | None = hosts.gather(latest)[0]
            if self.saved_step is None:
                self.check_weights(None)
            else:
                resuming.check_settings(self.path, config, self.saved_step)
            # A bucket's objects cannot be appended to, so its logs are kept here and go up with each checkpoint.
            self.logs = Path(self._opened.enter_context(tempfile.TemporaryDirectory()) if self._remote else self.path)
            self._opened = self._opened.pop_all()

    def _take_lock(self) -> Lock | None:
        lock = refusal = None
        if self.leads:
            try:
                busy = f"another run is training in {self.path}; stop it, or use a new --workdir"
                lock = self._opened.enter_context(contextlib.closing(Lock(self.path / ".lock", busy)))
            except MlicError as error:
                refusal = str(error)
        if refusal := hosts.gather(refusal)[0]:
            raise MlicError(refusal)
        return lock

    def check_weights(self, average: Params | None) -> None:
        """Refuses to go on if that would replace weights other than `average`, which the run continues from.

        Files may have been compressed with them. Only those of a save that was cut short are given up.
        """
        marker = self.path / _SAVING
        model = self.path / store.FOLDER_MODEL
        step = self.saved_step or 0
        cut_short = int(marker.read_bytes()) if marker.exists() else 0
        others = [self.path / f"milestones/{n}.safetensors" for n in self._milestones() if step < n != cut_short]
        if model.exists() and cut_short <= step and (average is None or not _holds(model, average)):
            others.insert(0, model)
        if others:
            reason = f"is not from checkpoint {step}, where the run would resume" if step else "has no checkpoint"
            raise MlicError(
                f"{others[0]} {reason}, and training would replace it. "
                "Move it away, or use a new --workdir; --set init=THAT_FILE starts from those weights"
            )

    def _check_shared(self) -> None:
        if (process := hosts.first_without(self.path)) is not None:
            raise MlicError(
                f"process {process} does not see the first one's --workdir, so the run could not resume. "
                "Use a gs:// path, or a file system that all hosts share"
            )

    def _manager(self) -> ocp.CheckpointManager:
        if self._remote and self.leads:  # or the folder could vanish under Orbax, as it clears a broken checkpoint
            write_bytes(self.path / "checkpoints/.keep", b"")
        elif self.leads:
            (self.path / "checkpoints").mkdir(parents=True, exist_ok=True)
        kept: list[Any] = [policies.LatestN(2), policies.CustomSteps(self._milestones())]  # of earlier settings too
        if self._config.keep_every:
            kept.append(policies.EveryNSteps(self._config.keep_every))
        me = jax.process_index()
        options = ocp.CheckpointManagerOptions(
            preservation_policy=policies.AnyPreservationPolicy(kept),
            enable_async_checkpointing=False,  # the whole save is in a thread already
            cleanup_tmp_directories=self.leads,
            create=False,
            multiprocessing_options=ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}),
        )
        return ocp.CheckpointManager(self.path / "checkpoints", options=options)

    def _milestones(self) -> list[int]:
        folder = self.path / "milestones"
        return sorted(int(path.stem) for path in folder.iterdir() if path.stem.isdecimal()) if folder.exists() else []

    def start_logs(self) -> None:
        """Drops what was logged after the last checkpoint, since those steps will be run again."""
        if not self.leads:
            return
        for name, record in self.records.items():
            write_bytes(self.path / f"{name}.json", json.dumps(record, indent=2).encode())
        step = self.saved_step or 0
        old = self.path / "metrics.jsonl"
        lines = old.read_bytes().decode(errors="replace").splitlines(keepends=True) if old.exists() else []
        kept = [line for line in lines if _step_of(line) <= step]
        write_atomically(self.logs / "metrics.jsonl", "".join(kept).encode())
        self._board = Board(self.logs / "tensorboard", step)

    def log(self, step: int, values: dict[str, float], picture: np.ndarray | None = None) -> None:
        if self._board is None:
            return
        finite = {name: value for name, value in values.items() if np.isfinite(value)}
        try:
            with open(self.logs / "metrics.jsonl", "a") as file:
                file.write(json.dumps({"step": step} | dict.fromkeys(values) | finite) + "\n")
            self._board.add(step, finite, picture)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.logs)) from error

    def save(self, step: int, named: dict[str, np.ndarray], average: Params) -> None:
        assert self._checkpoints is not None and self._board is not None and self._lock is not None
        self._lock.check()
        weights = store.to_bytes(Model(self._config.model, average))
        self._check_room(step, 2 * len(weights) + sum(value.nbytes for value in named.values()))
        write_bytes(self.path / _SAVING, str(step).encode())
        write_bytes(self.path / store.FOLDER_MODEL, weights)
        if self._config.keep_every and step % self._config.keep_every == 0:
            write_bytes(self.path / "milestones" / f"{step}.safetensors", weights)
        if self._remote:
            self._board.close()
            self._upload_logs()
            self._board = Board(self.logs / "tensorboard", step)
        try:
            self._checkpoints.save(step, args=ocp.args.StandardSave(named), force=True)
        except Exception as error:  # Orbax and TensorStore raise many kinds
            cause = "no space left on device" if "No space left" in str(error) else first_line(error)
            kind = BucketError if self._remote else MlicError
            raise kind(f"checkpoint {step} cannot be written to {self.path}: {cause}") from error
        self.saved_step = step
        (self.path / _SAVING).unlink()

    def _check_room(self, step: int, size: int) -> None:
        """Refuses a save that would not fit, since TensorStore answers a full disk with a traceback for each array."""
        if self._remote:
            return
        disk = shutil.disk_usage(self.path)
        size += 1 << 20
        if disk.total and disk.free < size:  # some mounts tell no sizes
            raise MlicError(
                f"checkpoint {step} needs {size / 1e6:,.0f} MB in {self.path}: no space left on device. "
                "Make room, and the same command resumes"
            )

    def restore(self, like: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Reads the last checkpoint onto the host, so the devices may differ from those that saved it."""
        try:
            return (self._checkpoints or self._manager()).restore(self.saved_step, args=ocp.args.StandardRestore(like))
        except BucketError:
            raise
        except Exception as error:  # Orbax and TensorStore raise many kinds
            raise MlicError(
                f"checkpoint {self.saved_step} in {self.path} cannot be read ({first_line(error)}); "
                f"move it and {store.FOLDER_MODEL} away to resume from the one before"
            ) from error

    def _upload_logs(self) -> None:
        """Copies the logs to the bucket. Each of TensorBoard's files goes up once."""
        for path in sorted(path for path in self.logs.rglob("*") if path.is_file()):
            write_bytes(self.path / path.relative_to(self.logs).as_posix(), path.read_bytes())
            if path.name != "metrics.jsonl":
                path.unlink()

    def close(self) -> None:
        with self._opened:
            if self._board is not None:
                self._board.close()
                if self._remote and self._lock:
                    with contextlib.suppress(BucketError):  # what is left was logged after the last checkpoint
                        self._lock.check()
                        self._upload_logs()


def _holds(path: Any, params: Params) -> bool:
    with contextlib.suppress(MlicError):
        return tensors.same(store.read_model(path).params, params)
    return False


def _step_of(line: str) -> float:
    """Returns the step of a line of metrics.jsonl. One that was cut off is past every step."""
    with contextlib.suppress(ValueError, LookupError, TypeError):
        return float(json.loads(line)["step"]) if line.endswith("\n") else math.inf
    return math.inf
