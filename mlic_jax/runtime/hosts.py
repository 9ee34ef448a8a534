"""What the processes of a job on several hosts tell each other. With one process, none of it touches a device."""

import contextlib
import json
import secrets
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from mlic_jax.errors import BucketError, ExampleError, MlicError
from mlic_jax.storage.files import write_bytes


def gather(value: Any) -> list[Any]:
    """Returns every process's value, which must suit JSON. All of them must call this at the same point."""
    return _exchange(value, None)


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Makes all processes leave together.

    If one loses a bucket or meets a bad example, all fail at their next `gather`.
    """
    try:
        yield
    except (BucketError, ExampleError) as error:
        if hasattr(error, "known_to_all"):
            raise
        _exchange(None, (isinstance(error, ExampleError), str(error)))
    gather(None)


def _exchange(value: Any, failure: tuple[bool, str] | None) -> list[Any]:
    pairs = [(value, failure)]
    if jax.process_count() > 1:
        data = json.dumps(pairs[0]).encode()
        size = int(multihost_utils.process_allgather(np.int32(len(data))).max())
        rows = multihost_utils.process_allgather(np.frombuffer(data.ljust(size), np.uint8))
        pairs = [json.loads(row.tobytes()) for row in rows]
    if failures := [failure for _, failure in pairs if failure]:
        is_example, message = failures[0]
        error: Any = (ExampleError if is_example else BucketError)(message)
        error.known_to_all = True
        raise error
    return [value for value, _ in pairs]


def first_without(folder: Any) -> int | None:
    """Returns the first process that does not see what process 0 writes into a folder, or None if all do."""
    if jax.process_count() == 1:
        return None
    token = secrets.token_hex(8)
    if leads := jax.process_index() == 0:
        with contextlib.suppress(MlicError, OSError):  # then no process sees it
            write_bytes(folder / f".shared-{token}", b"")
    probe = folder / f".shared-{gather(token)[0]}"
    seen = gather(probe.exists())
    if leads and seen[0]:
        probe.unlink()
    return None if all(seen) else seen.index(False)


def describe() -> str:
    count, kind, processes = jax.device_count(), jax.devices()[0].device_kind, jax.process_count()
    return f"{count} × {kind} in {processes} " + ("process" if processes == 1 else "processes")
