"""Measures how long the devices stand idle for want of data."""

import collections
import concurrent.futures
import time

from jax import Array

_STARVED = 0.1  # of the time, spent waiting for data
_STEPS = 100  # over which that share is taken
_BRIEF = 0.5  # seconds of waiting in a whole run, which are not worth a warning


class IdleClock:
    """The host runs ahead of its devices, so its wait for a batch costs time only once they have caught up."""

    def __init__(self) -> None:
        self._watcher = concurrent.futures.ThreadPoolExecutor(1, "mlic-watcher")
        self._idle_since: concurrent.futures.Future[float] | None = None

    def wait_for_data(self, result: Array) -> None:
        """Starts to watch a result of the last step that was dispatched. Call it before fetching a batch."""
        self._idle_since = self._watcher.submit(_time_when_ready, result)

    def idle_seconds(self) -> float:
        """Returns how long the devices have been idle. Call it when the batch has come."""
        if self._idle_since is None or not self._idle_since.done():
            return 0
        return time.monotonic() - self._idle_since.result()

    def close(self) -> None:
        self._watcher.shutdown(wait=False, cancel_futures=True)


def _time_when_ready(result: Array) -> float:
    result.block_until_ready()
    return time.monotonic()


class Alarm:
    """Goes off once in a run. It leaves out the longest recent wait, so that one stall does not use it up."""

    def __init__(self) -> None:
        self._recent: collections.deque[tuple[float, float]] = collections.deque(maxlen=_STEPS)
        self._waited = 0.0
        self._has_gone_off = False

    def check(self, now: float, wait: float) -> float | None:
        """Takes a step's time and the wait before it. Returns the share of waiting when that is first too high."""
        self._recent.append((now, wait))
        self._waited += wait
        if self._has_gone_off or len(self._recent) < 2 or self._waited < _BRIEF:
            return None
        waits = [wait for _, wait in self._recent][1:]
        seconds = now - self._recent[0][0]
        self._has_gone_off = sum(waits) - max(waits) > _STARVED * seconds > 0
        return min(sum(waits) / seconds, 1) if self._has_gone_off else None
