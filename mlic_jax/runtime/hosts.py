"""What the processes of a job on several hosts tell each other. With one process, none of it touches a device."""

import json
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


def gather(value: Any) -> list[Any]:
    """Every process's value, which must suit JSON. All of them must call this at the same point."""
    if jax.process_count() == 1:
        return [value]
    data = json.dumps(value).encode()
    size = int(multihost_utils.process_allgather(np.int32(len(data))).max())
    rows = multihost_utils.process_allgather(np.frombuffer(data.ljust(size), np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


def describe() -> str:
    count, kind, processes = jax.device_count(), jax.devices()[0].device_kind, jax.process_count()
    return f"{count} × {kind} in {processes} " + ("process" if processes == 1 else "processes")
