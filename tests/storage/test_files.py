import os
import stat

import pytest

from mlic_jax.storage.files import mode_for, write_atomically


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize(
    "old, mode, wanted",
    [(None, None, 0o644), (None, 0o600, 0o600), (None, 0o777, 0o644), (0o664, None, 0o664), (0o600, None, 0o600),
     (0o644, 0o640, 0o640), (0o600, 0o644, 0o600)],
)  # fmt: skip
def test_a_file_is_at_no_moment_more_readable_than_it_ends(tmp_path, monkeypatch, old, mode, wanted):
    path = tmp_path / "result"
    if old:
        path.touch()
        path.chmod(old)
    seen = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    write_atomically(path, b"private", mode=mode)
    assert stat.S_IMODE(path.stat().st_mode) == wanted and [each & ~wanted for each in seen] == [0]


def test_what_one_group_may_read_is_not_opened_to_another(tmp_path, monkeypatch):
    (source := tmp_path / "source").touch(0o640)
    assert stat.S_IMODE(mode_for(source, tmp_path / "new/result")) == 0o640
    monkeypatch.setattr(os, "getegid", lambda: source.stat().st_gid + 1)
    assert mode_for(source, tmp_path / "result") == 0o600
    source.chmod(0o644)
    assert mode_for(source, tmp_path / "result") == 0o644
