"""No file is lost or leaked, and no error names the wrong cause."""

import errno
import io
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import BadFileError, MlicError
from mlic_jax.bitstream import container
from mlic_jax.cli import main
from tests.helpers import SMALL, photo, random_params, run, saved

IMAGE = photo(16, 32)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.png").write_bytes(saved(IMAGE))


def test_a_training_folder_reads_the_files_of_all_its_weights(monkeypatch):
    def train_on(seed):
        mlic_jax.save("run/model.safetensors", SMALL, random_params(SMALL, seed))

    train_on(0)
    assert main(["compress", "a.png", "--model", "run"]) == 0
    train_on(1)
    loaded = pickle.loads(pickle.dumps(mlic_jax.load("run")))
    train_on(2)
    with monkeypatch.context() as patch:
        patch.chdir("run")
        mlic_jax.register_pillow(loaded)
        Image.fromarray(IMAGE).save("../b.mlic")
    assert main(["decompress", "a.mlic", "b.mlic", "-o", "back", "--model", "run"]) == 0
    latest = mlic_jax.load("run")
    for seed, name in enumerate("ab"):
        data = Path(f"{name}.mlic").read_bytes()
        wanted = mlic_jax.Codec(SMALL, random_params(SMALL, seed)).decompress(data)
        for pixels in (Image.open(f"back/{name}.png"), Image.open(f"{name}.mlic"), latest.decompress(data)):
            np.testing.assert_array_equal(pixels, wanted)
    mlic_jax.register_pillow()
    with pytest.raises(BadFileError, match="needs model"):
        latest.decompress(mlic_jax.Codec(SMALL, random_params(SMALL, 3)).compress(IMAGE))


def test_a_folder_that_cannot_keep_its_weights_writes_no_file(capsys):
    mlic_jax.save("run/model.safetensors", SMALL, random_params(SMALL))
    Path("run/kept").touch()
    assert main(["compress", "a.png", "--model", "run"]) == 1 and not Path("a.mlic").exists()
    assert "mlic export" in capsys.readouterr().err
    with pytest.raises(MlicError, match="mlic export"):
        mlic_jax.load("run").compress(IMAGE)


@pytest.mark.parametrize("flags", ["--roi b.png -o b.png", "--model b.png -o b.png", "--plugin b.py -o ./b.py"])
def test_no_input_of_any_kind_is_replaced(flags, capsys):
    files = {"b.png": saved(IMAGE), "b.py": b""}
    for name, data in files.items():
        Path(name).write_bytes(data)
    assert main(["compress", "a.png", "-f", *flags.split()]) == 1 and "is also an input" in capsys.readouterr().err
    assert all(Path(name).read_bytes() == data for name, data in files.items())


@pytest.mark.parametrize("flags", ["--roi b.png --preview b.png", "--preview b.jpg", "--preview -", "-o gs://b/a.mlic"])
def test_an_output_that_cannot_be_what_it_says_is_bad_usage(flags):
    Path("b.png").write_bytes(saved(IMAGE))
    with pytest.raises(SystemExit, match="2"):
        main(["compress", "a.png", "-f", *flags.split()])


def test_a_private_picture_stays_private():
    Path("a.png").chmod(0o600)
    Path("b.png").touch(0o644)
    assert (
        main(["compress", "a.png", "--preview", "look.png"]) == main(["decompress", "a.mlic", "-o", "b.png", "-f"]) == 0
    )
    assert {path.stat().st_mode & 0o777 for path in Path().iterdir()} == {0o600}


def test_what_is_passed_to_pillow_wins():
    mlic_jax.register_pillow()
    exif = Image.Exif()
    exif[0x010E] = "where we live"
    Path("b.jpg").write_bytes(saved(IMAGE, "JPEG", exif=exif, xmp=b"<x/>", dpi=(72, 72), icc_profile=b"any bytes"))

    def info(**options):
        return Image.open(io.BytesIO(saved(Image.open("b.jpg"), "MLIC", keep_metadata=True, **options))).info

    assert info().keys() == {"exif", "xmp", "dpi", "icc_profile"}
    assert info(exif=b"", xmp=None, icc_profile=b"", dpi=(300, 150)) == {"dpi": (300, 150)}
    assert "exif" not in info(exif=Image.Exif())
    exif[0x0112] = 6
    assert Image.open(io.BytesIO(saved(IMAGE, "MLIC", exif=exif))).size == (16, 32)
    for bad in ({"exif": {0x0112: 6}}, {"dpi": "fine"}):
        with pytest.raises(MlicError, match="must be"):
            info(**bad)


def test_a_file_that_does_not_open_costs_only_its_turn(small_codec):
    Path("bad.png").write_text("no picture")
    paths = ["bad.png", "a.png", "missing.png", "a.png"]
    outcomes = list(small_codec.compress_many(map(Image.open, paths), return_errors=True))
    assert all(isinstance(error, OSError) for error in outcomes[::2])
    assert outcomes[1::2] == [small_codec.compress(IMAGE)] * 2
    with pytest.raises(OSError, match="cannot identify"):  # this one could not go on
        list(small_codec.compress_many((Image.open(path) for path in paths), return_errors=True))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_half_read_iterator_is_refused_after_a_fork(small_codec):
    files = small_codec.compress_many([IMAGE] * 3)
    first = next(files)
    if not (child := os.fork()):
        try:
            next(files)
        finally:
            os._exit(int("before a fork" not in str(sys.exception())))
    assert os.waitpid(child, 0)[1] == 0 and list(files) == [first] * 2


@pytest.mark.parametrize("command", ["", "compress", "train", "eval", "sweep", "table", "export"])
def test_help_prints_on_a_narrow_console(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert b"examples:" in sys.stdout.buffer.getvalue()


@pytest.mark.slow
def test_a_missing_accelerator_gets_one_line():
    result = run("-m", "mlic_jax", "compress", "a.png", "--effort", "1", check=False, JAX_PLATFORMS="cuda")
    (line,) = result.stderr.decode().splitlines()
    assert result.returncode == 1 and "JAX_PLATFORMS=cpu" in line


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EPIPE])
def test_a_lost_log_costs_no_picture(number, monkeypatch, capsys):
    class Lost(io.StringIO):
        def write(self, _):
            raise OSError(number, os.strerror(number))

    Path("b.png").write_bytes(saved(IMAGE))
    monkeypatch.setattr(sys, "stdout", Lost())
    assert main(["compress", ".", "-o", "out"]) == 1 and len(os.listdir("out")) == 2
    assert capsys.readouterr().err == f"mlic: standard output: {os.strerror(number).lower()}\n"


def test_alpha_is_not_unpacked_before_a_tile_has_passed(codec):
    file = container.unpack(codec.compress(IMAGE))._replace(alpha=b"\0not zlib")
    with pytest.raises(BadFileError, match="its alpha"):
        codec.decompress(container.pack(file))
    with pytest.raises(BadFileError, match="altered"):
        codec.decompress(container.pack(file._replace(tiles=(file.tiles[0]._replace(check=file.tiles[0].check ^ 1),))))
