"""`--measure vtm`, with a stand-in for VTM's two programs."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from mlic_jax.cli import main
from mlic_jax.errors import MlicError
from mlic_jax.evaluation import vtm
from tests.helpers import photo, saved

IMAGE = photo(21, 37)
EVAL = ["eval", "--dataset=set", "-q", *"1246", "--measure=vtm", "--vtm=vtm", "--out=r.json", "-f"]
STAND_IN = """
import sys, zlib
from pathlib import Path

print("VVCSoftware: VTM Encoder Version 17.0 [Linux][GCC 12.2.0][64 bit] [SIMD=AVX2]")
words = [word for word in sys.argv[1:] if not word.startswith("--")]
options, here = dict(zip(words[::2], words[1::2])), Path(__file__).parent
if not options:
    sys.exit(1)
if "-i" not in options:
    Path(options["-o"]).write_bytes(zlib.decompress(Path(options["-b"]).read_bytes()))
    sys.exit()
if (here / f"fails_at_{options['-q']}").exists():
    sys.exit("ERROR: no luck")
samples, step = Path(options["-i"]).read_bytes(), round(2 ** ((int(options["-q"]) - 14) / 6))
assert len(samples) == 3 * int(options["-wdt"]) * int(options["-hgt"]) and "--InputChromaFormat=444" in sys.argv
assert Path(options["-c"]).is_file()
Path(options["-b"]).write_bytes(zlib.compress(bytes(min(x // step * step + step // 2, 255) for x in samples)))
with open(here / "calls", "a") as calls:
    print(options["-q"], Path(options["-b"]).stat().st_size, file=calls)
"""


def build_stand_in(tree):
    for folder in ("bin", "cfg"):
        (tree / folder).mkdir(parents=True)
    (tree / "cfg/encoder_intra_vtm.cfg").write_text("IntraPeriod: 1")
    for program in (tree / "bin/EncoderAppStatic", tree / "bin/DecoderAppStatic"):
        program.write_text(f"#!{sys.executable} -IS\n{STAND_IN}")
        program.chmod(0o755)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(vtm, "cache_folder", lambda: tmp_path / "cache")
    Path("set").mkdir()
    Path("set/a.png").write_bytes(saved(IMAGE))
    build_stand_in(Path("vtm"))


def encodes():
    """Returns the size of each since the last call, by QP."""
    calls = Path("vtm/bin/calls")
    lines = calls.read_text().splitlines() if calls.exists() else []
    calls.unlink(missing_ok=True)
    return dict(sorted((tuple(map(int, line.split())) for line in lines), reverse=True))


def test_colours_follow_bt_709_at_full_range(random):
    """The values are from the luma and colour difference equations of ITU-R BT.709."""
    colours = np.uint8([[[255, 0, 0], [0, 255, 0], [0, 0, 255], [255, 255, 255], [77, 77, 77]]])
    assert vtm.to_yuv(colours)[:, 0].T.tolist() == [
        [54, 99, 255],
        [182, 30, 12],
        [18, 255, 116],
        [255, 128, 128],
        [77, 128, 128],
    ]
    errors = vtm.to_rgb(vtm.to_yuv(rgb := random.integers(0, 256, (99, 99, 3), np.uint8))).astype(int) - rgb
    assert np.abs(errors).max() == 1 and abs(errors.mean()) < 0.02


@pytest.mark.slow
def test_a_run_that_failed_goes_on_and_names_the_version(capsys, monkeypatch):
    monkeypatch.setenv("MLIC_THREADS", "1")
    (failing := Path("vtm/bin/fails_at_32")).touch()
    assert main(EVAL) == 1
    assert "a.png: EncoderAppStatic failed, with status 1: ERROR: no luck" in capsys.readouterr().err
    sizes = encodes()
    failing.unlink()
    assert main(EVAL) == 0 and "BD-rate against VTM-17.0 (measured)" in capsys.readouterr().out
    assert list(sizes) == [47, 42, 37] and list(later := encodes()) == [32, 27, 22]
    [anchor] = json.loads(Path("r.json").read_text())["anchors"]
    assert anchor["bpp"] == [8 * size / (21 * 37) for size in (sizes | later).values()]
    assert anchor["psnr"] == sorted(anchor["psnr"]) and anchor["psnr"][-1] > 40 and "VTM-17.0" in anchor["source"]


@pytest.mark.slow
def test_a_result_is_kept_for_those_pixels_that_program_and_its_settings():
    def encoded(image=IMAGE, qp=32, folder="vtm"):
        outcome = vtm.Vtm(Path(folder)).round_trip(image, qp)
        assert outcome.decoded.shape == image.shape
        return bool(encodes())

    assert encoded() and not encoded() and not encoded(folder="vtm/bin")
    assert encoded(qp=27) and encoded(IMAGE[::-1]) and encoded(IMAGE.reshape(37, 21, 3))
    for name in ("vtm/cfg/encoder_intra_vtm.cfg", "vtm/bin/EncoderAppStatic"):
        Path(name).write_text(Path(name).read_text() + "\n# edited")
        assert encoded()
    for path in Path("cache/vtm").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert encoded() and not encoded()


@pytest.mark.parametrize("name", ["bin/EncoderAppStatic", "bin/DecoderAppStatic", "cfg/encoder_intra_vtm.cfg"])
def test_a_build_that_lacks_a_file_is_refused(name):
    Path("vtm", name).unlink()
    with pytest.raises(MlicError, match=f"there is no {Path(name).name} in"):
        vtm.Vtm(Path("vtm"))


@pytest.mark.parametrize("flag", ["--measure=vtm", "--vtm=vtm"])
def test_its_two_flags_go_together(flag, capsys):
    with pytest.raises(SystemExit):
        main(["eval", "--dataset=set", flag])
    assert "go together" in capsys.readouterr().err
