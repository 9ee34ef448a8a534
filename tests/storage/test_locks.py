import contextlib
import errno
import fcntl
import os
import subprocess

import pytest

from mlic_jax import MlicError
from mlic_jax.storage import locks
from mlic_jax.storage.locks import Lock
from tests import bucket
from tests.helpers import command, environment, run


@pytest.fixture
def without_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "_BEAT", 0.1)


def test_a_living_process_keeps_others_out_and_a_dead_one_does_not(tmp_path):
    script = (
        "import pathlib, sys; from mlic_jax.storage.locks import Lock;"
        "lock = Lock(pathlib.Path(sys.argv[1]), ''); print('held', flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command("-c", script, tmp_path / "lock"), env=environment(), **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(MlicError, match="busy"):
            Lock(tmp_path / "lock", "busy")
        holder.kill()
    Lock(tmp_path / "lock", "busy").close()
    assert not list(tmp_path.iterdir())


def test_a_lease_stands_in_where_the_file_system_has_no_locks(tmp_path, without_flock):
    with contextlib.closing(Lock(tmp_path / "lock", "")), pytest.raises(MlicError, match="busy"):
        Lock(tmp_path / "lock", "busy")
    Lock(tmp_path / "lock", "busy").close()


def test_a_holder_that_stalls_loses_its_lease_and_is_told(tmp_path, without_flock, monkeypatch):
    monkeypatch.setattr(locks._Lease, "_renew", lambda self: None)
    first, second = Lock(tmp_path / "lock", "lost"), Lock(tmp_path / "lock", "busy")
    with pytest.raises(MlicError, match="lost"):
        first.check()
    first.close()
    second.check()


_ON_A_BUCKET = """
import pytest
from mlic_jax.storage import files, locks

locks._BEAT, folder = 0.3, files.as_path("gs://bucket/run")
files.write_bytes(folder / "file", b"first", replace=False)
with pytest.raises(files.ExistsError):
    files.write_bytes(folder / "file", b"second", replace=False)
lock = locks.Lock(folder / ".lock", "the dead holder stopped it")
with pytest.raises(ValueError, match="busy"):
    locks.Lock(folder / ".lock", "busy")
lock.close()
"""


@pytest.mark.slow
def test_a_bucket_refuses_a_second_writer_and_outlives_a_dead_one():
    pytest.importorskip("gcsfs")
    with bucket.serving() as server:
        server.put("run/.locks/7", b"preempted")
        run("-c", _ON_A_BUCKET, **server.variables)
    assert {name: data for name, (_, data) in server.objects.items()} == {"run/file": b"first"}
