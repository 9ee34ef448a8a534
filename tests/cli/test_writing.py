"""Nothing that a user has is lost: not to a slip, a rival process, a full disk or a kill."""

import concurrent.futures
import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.cli import main
from mlic_jax.storage import files
from tests.helpers import SMALL, photo, random_params, run, saved

# Each command, and the file that it writes.
WRITERS = {
    "compress a.png -o out": "out",
    "compress a.png -o /dev/null --preview out": "out",
    "decompress a.mlic -o out.png": "out.png",
    "export small.safetensors -o out": "out",
    "import-torch small.safetensors -o out": "out",
}
SLOW_WRITERS = {"attention a.png -o out.png": "out.png", "demo .": "astronaut.png"}
every_writer = pytest.mark.parametrize(
    "line, output", [*WRITERS.items(), *(pytest.param(*pair, marks=pytest.mark.slow) for pair in SLOW_WRITERS.items())]
)


@pytest.fixture(scope="module")
def inputs(codec):
    return {"a.png": saved(photo(32, 32)), "a.mlic": codec.compress(photo(32, 32))}


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    mlic_jax.save(path := tmp_path_factory.mktemp("weights") / "small.safetensors", SMALL, random_params(SMALL))
    return path.read_bytes()


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, inputs, weights):
    monkeypatch.chdir(tmp_path)
    for name, data in (inputs | {"small.safetensors": weights}).items():
        Path(name).write_bytes(data)


def contents():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(
    "line",
    [
        *("decompress _ -f", "compress _", "compress a.png -f -o _", "compress a.png --output=", "info _", "demo _"),
        *("compress a.png --preview _", "decompress a.mlic --model _", "export _ -o m", "export m -f -o _"),
        *("train --config tiny --data . --workdir _", "eval --dataset _", "eval --dataset . --out _", "table _"),
    ],
)
def test_an_empty_argument_is_bad_usage(line, capsys):
    before = contents()
    with pytest.raises(SystemExit, match="2"):
        main(["" if word == "_" else word for word in line.split()])
    assert "is empty" in capsys.readouterr().err and contents() == before


def test_an_empty_path_is_refused_in_python_too(small_codec):
    for call in (mlic_jax.load, lambda path: mlic_jax.save(path, small_codec.config, small_codec.params)):
        with pytest.raises(MlicError, match="empty"):
            call("")


@every_writer
def test_an_existing_file_stays(line, output, capsys):
    Path(output).write_bytes(b"mine")
    before = contents()
    assert main(line.split()) == 1 and "add -f" in capsys.readouterr().err and contents() == before


@every_writer
def test_a_file_that_a_rival_writes_meanwhile_stays(line, output, monkeypatch, capsys):
    monkeypatch.setattr(os, "fsync", lambda _: Path(output).write_bytes(b"theirs"))
    before = contents()
    assert main(line.split()) == 1 and f"{output} already exists" in capsys.readouterr().err
    assert contents() == before | {output: b"theirs"}


@every_writer
def test_a_full_disk_leaves_the_old_file(line, output, monkeypatch, capsys):
    Path(output).write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    before = contents()
    assert main([*line.split(), "-f"]) == 1 and contents() == before
    assert capsys.readouterr().err == f"mlic: {output}: no space left on device\n"


@pytest.mark.parametrize("hard_links", [True, False])
def test_one_of_many_racing_writers_wins(hard_links, monkeypatch):
    if not hard_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))

    def write(path, data):
        try:
            files.write_atomically(path, data, replace=False)
        except files.ExistsError:
            return None
        return data

    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        for path in (Path(f"race/{i}") for i in range(10)):
            winners = list(filter(None, pool.map(write, [path] * 6, [bytes([i]) * 9999 for i in range(6)])))
            assert winners == [path.read_bytes()]
    assert len(os.listdir("race")) == 10


def test_a_kill_half_way_leaves_the_old_file_or_none():
    script = (
        "import os, pathlib, sys; from mlic_jax.storage import files; os.fsync = lambda _: os.kill(os.getpid(), 9);"
        "files.write_atomically(pathlib.Path(sys.argv[1]), b'new', replace=sys.argv[1] == 'a.png')"
    )
    before = contents()
    assert [run("-c", script, name, check=False).returncode for name in ("a.png", "new")] == [-9, -9]
    assert {name: data for name, data in contents().items() if not name.startswith(".")} == before


def test_a_link_loop_as_output_costs_one_line_and_one_file(capsys):
    Path("b.png").write_bytes(Path("a.png").read_bytes())
    Path("out").mkdir()
    Path("out/a.mlic").symlink_to("a.mlic")
    assert main(["compress", "a.png", "b.png", "-o", "out", "-f"]) == 1 and Path("out/b.mlic").exists()
    assert main(["export", "small.safetensors", "-o", "out/a.mlic"]) == 1
    assert main(["compress", "b.png", "--preview", "out/a.mlic"]) == 1
    assert capsys.readouterr().err.count("out/a.mlic: too many levels of symbolic links") == 3


def test_a_folder_that_cannot_be_read_is_reported(monkeypatch, capsys):
    Path("locked").mkdir()
    scandir = os.scandir
    monkeypatch.setattr(os, "scandir", lambda p: failing(errno.EACCES)() if str(p) == "locked" else scandir(p))
    assert main(["decompress", ".", "-o", "back"]) == 1 and Path("back/a.png").exists()
    assert main(["decompress", "locked", "-o", "back"]) == 1
    assert capsys.readouterr().err.count("mlic: locked: ") == 2


def test_a_folder_keeps_its_real_name_beside_a_link_to_it():
    Path("in/real").mkdir(parents=True)
    Path("in/real/x").touch()
    Path("elsewhere").mkdir()
    Path("elsewhere/y").touch()
    for name, target in {"alias": "real", "zalias": "real", "outside": "../elsewhere"}.items():
        Path("in", name).symlink_to(target)
    assert files.walk(Path("in")) == [Path("in/outside/y"), Path("in/real/x")]


def test_a_file_that_grows_is_counted(capsys):
    Path("b.png").write_bytes(saved(photo(32, 32)[..., 0] > 99))
    assert main(["compress", "b.png", "-q", "9"]) == 0
    sizes = f"{Path('b.png').stat().st_size:,} bytes became {Path('b.mlic').stat().st_size:,}"
    assert capsys.readouterr().err == f"mlic: warning: b.png: a result larger than its original: {sizes}\n"


def test_a_plugin_that_fails_gets_one_line(capsys):
    Path("broken_plugin.py").write_text("x = 1\nx / 0\n")
    assert main(["compress", "a.png", "--plugin", "broken_plugin.py"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "ZeroDivisionError" in line and "broken_plugin.py, line 2" in line


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("rest, cause", [("a.mlic >/dev/full", "no space left"), ("- <&-", "the file is empty")])
def test_a_full_or_closed_stream_gets_one_line(rest, cause):
    variables = os.environ | {"PYTHONPATH": str(Path(mlic_jax.__file__).parents[1])}
    line = f'"{sys.executable}" -m mlic_jax info {rest}'
    result = subprocess.run(line, shell=True, env=variables, capture_output=True, text=True)
    assert result.returncode == 1 and cause in result.stderr and len(result.stderr.splitlines()) == 1
