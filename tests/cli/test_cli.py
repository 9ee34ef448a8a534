import json
import os
import struct
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms

from mlic_jax.cli import main
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images.reading import is_image, read_picture
from tests.helpers import SHARED, command, environment, needs_shared, photo, run, saved


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.png").write_bytes(saved(photo()))


def tree(folder="."):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def test_a_picture_goes_to_a_file_and_back(codec, capsys):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Path("b.png").write_bytes(saved(image := np.dstack([photo(), photo()[..., 0]]), icc_profile=profile))
    assert main(["compress", "b.png", "-q", "2.5", "--preview", "look.png"]) == 0
    assert main(["decompress", "b.mlic", "-o", "new/c.tiff"]) == main(["info", "b.mlic", "--json"]) == 0
    compressed, _, facts = capsys.readouterr().out.splitlines()
    assert compressed.startswith(f"b.png -> b.mlic: 96×128, {Path('b.mlic').stat().st_size:,} bytes")
    assert json.loads(facts).items() >= {"width": 96, "height": 128, "quality": 2.5, "model": codec.model_id}.items()
    with Image.open("new/c.tiff") as result:
        assert result.info["icc_profile"] == profile
        assert (np.asarray(result) == codec.decompress(codec.compress(image, 2.5))).all()
    assert Image.open("look.png").width > 3 * 96


def test_nothing_is_overwritten_without_force(capsys):
    assert main(["compress", "a.png"]) == 0
    assert main(["compress", "a.png"]) == main(["decompress", "a.mlic"]) == 1
    assert main(["compress", "a.png", "-o", "a.png", "-f"]) == 1
    assert Path("a.png").read_bytes() == saved(photo()) and "add -f" in capsys.readouterr().err
    assert main(["decompress", "a.mlic", "-f"]) == 0 and Path("a.png").read_bytes() != saved(photo())


def test_a_folder_is_done_past_its_bad_files(codec, capsys):
    Path("in/Été 2").mkdir(parents=True)
    for name in ("x.PNG", "x.jpg", "Été 2/no ending", "Été 2/esc\x1b[2J.png"):
        Path("in", name).write_bytes(saved(photo()))
    Path("in/bad.png").write_bytes(saved(photo())[:99])
    Path("in/notes.txt").write_text("P1 is where we parked")
    assert main(["compress", "in", "-o", "out"]) == 1
    assert tree("out") == ["x.PNG.mlic", "x.jpg.mlic", "Été 2/esc\x1b[2J.mlic", "Été 2/no ending.mlic"]
    assert {Path("out", name).read_bytes() for name in tree("out")} == {codec.compress(photo())}
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == 4 and "\x1b" not in printed.out
    assert "bad.png" in printed.err and "notes" not in printed.err
    assert main(["decompress", "out", "-o", "back"]) == 0 and len(tree("back")) == 4


def test_inputs_with_one_name_get_different_outputs():
    for folder in "pq":
        Path(folder).mkdir()
        Path(folder, "a.png").write_bytes(saved(photo()))
    assert main(["compress", "a.png", "./a.png", "p/a.png", "q", "-o", "out", "-f"]) == 0
    assert tree("out") == ["a.png-2.mlic", "a.png-3.mlic", "a.png.mlic"]


def test_what_is_dropped_gets_one_line(capsys):
    Path("deep.png").write_bytes(saved(np.resize(np.arange(2251, dtype="u2"), (64, 96))))
    assert main(["compress", "deep.png"]) == 0
    assert capsys.readouterr().err == (
        "mlic: warning: deep.png: dropped bit depth (scaled to 8 bits): 2,251 levels become 10; "
        "--keep-depth keeps the bit depth\n"
    )


@pytest.mark.parametrize("error, status", [(KeyboardInterrupt, 130), (OSError(28, "No space left on device"), 1)])
def test_a_failed_write_leaves_the_old_file_and_no_other(monkeypatch, error, status):
    def fail(_):
        raise error

    Path("a.mlic").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    assert main(["compress", "a.png", "-f"]) == status
    assert tree() == ["a.mlic", "a.png"] and Path("a.mlic").read_bytes() == b"old"


@pytest.mark.parametrize(
    "flags", ["-q 10.5", "-q -1", "-q 2 --bpp 1", "--bpp nan", "--effort 5", "- -o x", "b.png -o -"]
)
def test_bad_usage_exits_with_two(flags):
    with pytest.raises(SystemExit, match="2"):
        main(["compress", "a.png", *flags.split()])


def test_pipes_work_in_separate_processes(codec):
    data = run("-m", "mlic_jax", "compress", "-", stdin=saved(photo())).stdout
    result = run("-m", "mlic_jax", "decompress", "-", "-o", "-", stdin=data)
    assert data == codec.compress(photo()) and (read_picture(result.stdout).pixels == codec.decompress(data)).all()
    assert len(result.stderr.splitlines()) == 1


def test_a_bad_file_is_refused_in_one_line_without_jax_or_memory(codec):
    data = codec.compress(photo())
    giant = data[:12] + struct.pack(">HH", 60000, 60000) + data[16:-4]
    cases = {
        "empty": b"",
        "cut": data[:-1],
        "png": saved(photo()),
        "giant": giant + struct.pack("<I", zlib.crc32(giant)),
    }
    for name, content in cases.items():
        Path(f"{name}.mlic").write_bytes(content)
    script = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30));"
        "from mlic_jax.cli import main;"
        "print(main(['decompress', '.', '-o', 'out']), 'jax' in sys.modules)"
    )
    result = run("-c", script)
    assert result.stdout == b"1 False\n" and len(result.stderr.splitlines()) == 5 and not Path("out").exists()


def test_imports_stay_light():
    heavy = "{'grain', 'tensorflow', 'matplotlib', 'torch', 'orbax'}"
    script = (
        f"import sys, mlic_jax.cli; assert 'jax' not in sys.modules; mlic_jax.load(); print({heavy} & set(sys.modules))"
    )
    assert run("-c", script).stdout == b"set()\n"
    assert b"examples:" in run("-m", "mlic_jax", "compress", "--help").stdout


def test_the_embedded_model_codes_without_jax():
    script = (
        "import sys; from mlic_jax.cli import main;"
        "assert main(['compress', 'a.png', '--texture', '--tune', 'perceptual', '--roi', 'a.png']) == 0;"
        "assert main(['decompress', 'a.mlic', '-o', 'b.png']) == main(['info', 'a.mlic']) == 0;"
        "print({'jax', 'flax', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert run("-c", script).stdout.endswith(b"set()\n")


def test_a_terminal_gets_a_progress_bar(codec):
    import fcntl
    import pty
    import termios

    Path("b.png").write_bytes(saved(photo()))
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run(command("-m", "mlic_jax", "compress", "."), stderr=theirs, env=environment(), check=True)
    assert b"images:" in os.read(ours, 1 << 16)


@pytest.mark.slow
@needs_shared
def test_every_format_sample_round_trips():
    assert main(["compress", str(SHARED / "formats"), "-o", "small", "-q", "6"]) == 0
    assert main(["decompress", "small", "-o", "back"]) == 0
    sources = [name for name in tree(SHARED / "formats") if is_image(SHARED / "formats" / name)]
    assert len(sources) == len(tree("back")) > 170
    for name in sources:
        original, result = read_picture(SHARED / "formats" / name), read_picture(Path("back", name).with_suffix(".png"))
        assert (original.pixels.shape, original.profile) == (result.pixels.shape, result.profile), name
        assert psnr(original.rgb(), result.rgb()) > 12, name  # some are a few pixels of saturated noise
        if original.pixels.ndim == 3 and original.pixels.shape[2] != 3:
            assert (original.pixels[..., -1] == result.pixels[..., -1]).all(), name
