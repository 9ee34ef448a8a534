"""A folder's pictures go to other processes, and nobody can tell from the results."""

import os
import sys
import threading

import pytest

from mlic_jax import BadFileError
from mlic_jax.cli import main, processes
from mlic_jax.coding.encoder import encode
from mlic_jax.images.picture import Picture
from tests.helpers import CASES, coder_of, photo


@pytest.fixture(autouse=True)
def started(monkeypatch):
    """The processes, which even the smallest job now starts."""
    found, start = [], processes._start
    monkeypatch.setenv("MLIC_COMPILE", "never")
    monkeypatch.setattr(processes, "_LEAST_PIXELS", 0)
    monkeypatch.setattr(processes, "_start", lambda: found.append(start()) or found[-1])
    return found


@pytest.fixture
def ask(codec):
    """Runs a function while this process is busy with another picture."""
    crew, coder = processes.Processes(allowed=True), coder_of(codec)
    begun, ended = threading.Event(), threading.Event()
    busy = threading.Thread(target=lambda: crew.run(lambda _: begun.set() or ended.wait(), coder, pixels=1))
    busy.start()
    begun.wait()
    yield lambda function, *arguments: crew.run(function, coder, *arguments, pixels=1)
    ended.set()
    crew.close()


def process_id(coder):
    return os.getpid()


def test_another_process_codes_alike_and_when_it_is_lost_its_work_is_done_here(ask, codec, started):
    image, decode = photo(40, 56), type(coder_of(codec)).decode
    assert (data := ask(encode, Picture(image))) == codec.compress(image)
    assert (ask(decode, data).pixels == codec.decompress(data)).all()
    with pytest.raises(BadFileError, match="damaged"):
        ask(decode, data[:-1])
    assert [ask(process_id)] == [process.pid for process in started]
    started[0].kill()
    assert ask(process_id) == os.getpid() and len(started) == 1


def test_so_it_is_when_none_can_start(ask, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    assert ask(process_id) == os.getpid()


@pytest.mark.slow
def test_pictures_as_people_save_them_give_the_same_files_and_messages(tmp_path, capsys, started, monkeypatch):
    names = ["camera.jpg", "display_p3.png", "hdr_pq.avif", "hidden_noise.png", "planar_16_bits.tif", "scan.tif"]
    inputs, results = [str(CASES / name) for name in names], []
    for count in ("1", "3"):
        (folder := tmp_path / count).mkdir()
        monkeypatch.chdir(folder)
        assert main(["compress", *inputs, "-o", "kept", "--keep-metadata", "--keep-depth", "--threads", count]) == 0
        assert main(["decompress", "kept", "-o", "back", "--threads", count]) == 0
        files = {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        results.append((files, capsys.readouterr()))
    assert results[0] == results[1] and len(results[0][0]) == 2 * len(names)
    assert [process.returncode for process in started] == [-9] * 4  # each worked until the end
