"""A training folder, local or `gs://`.

config.json          the settings of the latest run
checkpoints/         Orbax: everything needed to resume
model.safetensors    the averaged weights at the latest checkpoint
metrics.jsonl        one line for each log or validation
tensorboard/
"""

import dataclasses
import json
import logging
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from tensorboardX import SummaryWriter

from mlic_jax import schema
from mlic_jax.errors import MlicError, first_line
from mlic_jax.files import bucket_path, write_atomically
from mlic_jax.training.config import TrainConfig
from mlic_jax.training.step import State
from mlic_jax.weights import store


def _named_leaves(state: State) -> dict[str, Any]:
    return {jax.tree_util.keystr(path, simple=True, separator="-"): x for path, x in jax.tree.leaves_with_path(state)}


class Folder:
    """Every process takes part in a checkpoint. The first alone writes the other files."""

    def __init__(self, name: str, config: TrainConfig) -> None:
        self._remote = "://" in name
        self._path = bucket_path(name) if self._remote else Path(name).expanduser().resolve()
        self._config, self._leads = config, jax.process_index() == 0
        logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns about its own defaults
        if self._remote and self._leads:  # or the folder could vanish under Orbax, as it clears a broken checkpoint
            self._write("checkpoints/.keep", b"")
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._checkpoints = ocp.CheckpointManager(self._path / "checkpoints", options=options)
        self.saved_step: int | None = self._checkpoints.latest_step()
        if self.saved_step is not None:
            self._check_same_model()
        elif (self._path / store.FOLDER_MODEL).exists() and not (self._path / "config.json").exists():
            raise MlicError(f"{name} already holds a {store.FOLDER_MODEL}, which training would replace")
        # A bucket's objects cannot be appended to, so its logs are kept here and copied at each checkpoint.
        self._staging = tempfile.TemporaryDirectory() if self._remote else None
        self._logs = Path(self._staging.name if self._staging else self._path)
        self._board: SummaryWriter | None = None

    def _check_same_model(self) -> None:
        before = schema.build(TrainConfig, json.loads((self._path / "config.json").read_text()))
        then, now = (
            {f"model.{key}": value for key, value in dataclasses.asdict(config.model).items()}
            | {"optimizer": config.optimizer}
            for config in (before, self._config)
        )
        if changes := [f"{key} was {then[key]!r} and is now {now[key]!r}" for key in now if now[key] != then[key]]:
            raise MlicError(
                f"{self._path} holds a run with a different model config: {'; '.join(changes)}. "
                "Use a new --workdir. If no layer changes shape, --set init=THAT_FOLDER starts it from these weights"
            )

    def _write(self, name: str, data: bytes) -> None:
        if self._remote:
            (self._path / name).write_bytes(data)  # an object appears whole or not at all
        else:
            write_atomically(self._path / name, data)

    def start_logs(self) -> None:
        """Drops what was logged after the last checkpoint, since those steps will be run again."""
        if not self._leads:
            return
        step, old = self.saved_step or 0, self._path / "metrics.jsonl"
        self._write("config.json", json.dumps(dataclasses.asdict(self._config), indent=2).encode())
        lines = old.read_text().splitlines(keepends=True) if old.exists() else []
        kept = [line for line in lines if line.endswith("}\n") and json.loads(line)["step"] <= step]
        write_atomically(self._logs / "metrics.jsonl", "".join(kept).encode())
        self._board = SummaryWriter(str(self._logs / "tensorboard"), purge_step=step + 1, flush_secs=30)

    def log(self, step: int, values: dict[str, float], picture: np.ndarray | None = None) -> None:
        if self._board is None:
            return
        finite = {name: value for name, value in values.items() if np.isfinite(value)}
        with open(self._logs / "metrics.jsonl", "a") as file:
            file.write(json.dumps({"step": step} | dict.fromkeys(values) | finite) + "\n")
        for name, value in finite.items():
            self._board.add_scalar(name, value, step)
        if picture is not None:
            self._board.add_image("original_and_reconstruction", picture, step, dataformats="HWC")

    def save(self, state: State) -> None:
        step = int(state.step)
        if self._leads:
            model = store.Model(self._config.model, jax.device_get(state.average))
            self._write(store.FOLDER_MODEL, store.to_bytes(model))
            self._publish_logs()
        self._checkpoints.save(step, args=ocp.args.StandardSave(_named_leaves(state)), force=True)
        self.saved_step = step

    def restore(self, like: State) -> State:
        """`like` gives shapes and shardings, so the devices may differ from those that saved."""
        wanted = _named_leaves(like)
        try:
            leaves = self._checkpoints.restore(self.saved_step, args=ocp.args.StandardRestore(wanted))
        except Exception as error:  # Orbax and TensorStore raise many kinds
            raise MlicError(
                f"checkpoint {self.saved_step} in {self._path} cannot be read ({first_line(error)}); "
                "move it away to resume from the one before"
            ) from error
        return jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in wanted])

    def _publish_logs(self) -> None:
        if self._board is not None:
            self._board.flush()
        if self._remote:
            for path in sorted(path for path in self._logs.rglob("*") if path.is_file()):
                self._write(path.relative_to(self._logs).as_posix(), path.read_bytes())

    def close(self) -> None:
        if self._board is not None:
            self._board.close()
            self._publish_logs()
        self._checkpoints.close()
        if self._staging:
            self._staging.cleanup()
