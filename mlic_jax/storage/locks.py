"""Keeps a second process out of a folder. A lock whose process has died stops nobody."""

import contextlib
import errno
import os
import secrets
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from mlic_jax.errors import MlicError
from mlic_jax.storage.files import ExistsError, is_remote, write_bytes

_BEAT = 5.0  # seconds between a lease's renewals
_PATIENCE = 3  # beats without one, after which its holder counts as dead


class Lock:
    """Held from its making until `close`. `path` is the lock's own name, local or in a bucket.

    `busy` is the message for whoever comes second.
    """

    def __init__(self, path: Any, busy: str) -> None:
        self._file = None if is_remote(path) else _locked_file(path, busy)
        self._lease = None if self._file else _Lease(path.with_name(f"{path.name}s"), busy)

    def check(self) -> None:
        """Raises if the lock has passed to another, as a lease does when this process stalls."""
        if self._lease:
            self._lease.check()

    def close(self) -> None:
        if self._lease:
            self._lease.close()
        elif self._file:
            with contextlib.suppress(OSError):  # while it is held: whoever opened it meanwhile then starts again
                os.unlink(self._file.lock_file)
            self._file.release()
        self._lease = self._file = None


def _locked_file(path: Path, busy: str) -> filelock.BaseFileLock | None:
    """Takes a lock that the system frees if the process dies, or returns None where there are no such locks."""
    lock = filelock.FileLock(path, blocking=False, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise MlicError(busy) from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        return None
    return lock


class _Lease:
    """A folder of numbered files. Whoever made the highest holds the lease, and keeps changing that file.

    Only one process can make a given number, so only one takes over from the dead. No clocks are compared.
    """

    def __init__(self, folder: Any, busy: str) -> None:
        self._folder = folder
        self._busy = busy
        earlier = self._numbers()
        if earlier and self._is_renewed(max(earlier)):
            raise MlicError(busy)
        self._number = max(earlier, default=0) + 1
        try:
            self._write(replace=False)
        except ExistsError:
            raise MlicError(busy) from None
        self.check()
        for number in earlier:
            (folder / str(number)).unlink(missing_ok=True)
        self._closed = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="mlic-lease", daemon=True)
        self._renewer.start()

    def _numbers(self) -> list[int]:
        names = [path.name for path in self._folder.iterdir()] if self._folder.exists() else []
        return [int(name) for name in names if name.isdecimal()]

    def _is_renewed(self, number: int) -> bool:
        with contextlib.suppress(FileNotFoundError):  # it was given up
            first = (self._folder / str(number)).read_bytes()
            return any((self._folder / str(number)).read_bytes() != first for _ in _waiting())
        return False

    def _write(self, replace: bool) -> None:
        write_bytes(self._folder / str(self._number), secrets.token_hex(8).encode(), replace=replace)

    def _renew(self) -> None:
        while not self._closed.wait(_BEAT):
            with contextlib.suppress(Exception):  # a bucket's errors are of many kinds, and the next beat tries again
                self.check()
                self._write(replace=True)

    def check(self) -> None:
        if max(self._numbers(), default=0) != self._number:
            raise MlicError(self._busy)

    def close(self) -> None:
        self._closed.set()
        self._renewer.join()
        with contextlib.suppress(Exception):  # then it runs out by itself
            (self._folder / str(self._number)).unlink()


def _waiting() -> Iterator[None]:
    for _ in range(4 * _PATIENCE):
        time.sleep(_BEAT / 4)
        yield
