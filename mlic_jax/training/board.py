"""TensorBoard's event files."""

import contextlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog


class Board:
    """A new file, whose events take the place of all earlier ones past `step`.

    It writes in the caller's thread. `SummaryWriter` has its own, which dies on a full disk and then blocks the caller.
    """

    def __init__(self, folder: Path, step: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._writer = EventsWriter(str(folder / "events"), f".{step:010}")
        self._write(step + 1, session_log=SessionLog(status=SessionLog.START))

    def _write(self, step: int, **content: Any) -> None:
        self._writer.write_event(Event(wall_time=time.time(), step=step, **content))

    def add(self, step: int, values: Mapping[str, float], picture: np.ndarray | None) -> None:
        for name, value in values.items():
            self._write(step, summary=summary.scalar(name, value))
        if picture is not None:
            self._write(step, summary=summary.image("original_and_reconstruction", picture, dataformats="HWC"))
        self._writer.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # `add` has reported it
            self._writer.close()
