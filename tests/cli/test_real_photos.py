import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax.cli import main
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images.reading import read_picture
from tests.helpers import CASES, photo, saved


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_case_comes_back_as_the_picture_with_one_warning(capsys):
    cases = sorted(path for path in CASES.iterdir() if path.is_file() and path.suffix != ".json")
    assert main(["compress", *map(str, cases), "-o", "small", "-q", "6"]) == 0
    assert main(["decompress", "small", "-o", "back"]) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert all(part in warning for part in ("(scaled to 8 bits) in 4 files", "band 4", "EXIF", "--keep-metadata"))
    original = Image.open(CASES / "picture.png")
    for path in cases:
        back = Image.fromarray(read_picture(Path("back", path.stem + ".png")).pixels)
        assert back.mode == {"grey": "L", "hidd": "RGBA"}.get(path.name[:4], "RGB"), path.name
        seen = np.asarray(back.convert("RGBA"))[..., 3] > 0
        wanted = original.convert("L").convert("RGB") if back.mode == "L" else original
        assert psnr(np.asarray(wanted)[seen], np.asarray(back.convert("RGB"))[seen]) > 30, path.name
    assert b"cICP\x0c\x0d\0\1" in Path("back/display_p3.png").read_bytes()
    assert b"cICP\x09\x10\0\1" in Path("back/hdr_pq.png").read_bytes()
    assert Image.open("back/linear.png").info["gamma"] == 1
    assert read_picture(Path("back/large_profile.png")).profile == read_picture(CASES / "large_profile.png").profile
    in_version_2 = {path.stem for path in Path("small").iterdir() if path.read_bytes()[4] == 2}
    assert in_version_2 == {"display_p3", "hdr_pq", "linear"}


def test_metadata_is_kept_on_request(codec, capsys):
    os.utime(shutil.copy(CASES / "camera.jpg", "a.jpg"), (1e9, 1e9))
    assert main(["compress", "a.jpg", "--keep-metadata"]) == main(["decompress", "a.mlic"]) == 0
    assert main(["info", "a.mlic", "--json"]) == 0
    printed, original, back = capsys.readouterr(), Image.open("a.jpg"), Image.open("a.png")
    facts = json.loads(printed.out.splitlines()[-1])
    assert (facts["version"], facts["file_time"], printed.err) == (2, "2001-09-09T01:46:40+00:00", "")
    assert facts["xmp_bytes"] == len(back.info["xmp"]) and Path("a.png").stat().st_mtime == 1e9
    assert back.getexif() == original.getexif() and back.info["xmp"] == original.info["xmp"]
    mlic_jax.register_pillow()
    original.save("b.mlic", keep_metadata=True)
    assert Image.open("b.mlic").getexif() == original.getexif()
    assert Image.open(io.BytesIO(codec.compress(original))).getexif() == {}


def test_what_cannot_be_seen_costs_little_and_leaves_no_fringe(codec):
    image, (rows, columns) = photo(), np.indices((128, 96))
    seen = np.hypot(rows - 60, columns - 50) < 35
    hidden = (0, np.random.default_rng(0).integers(0, 256, image.shape, "u1"))
    cut_outs = [np.dstack([np.where(seen[..., None], image, under), seen * np.uint8(255)]) for under in hidden]
    (data,), opaque = {codec.compress(cut_out) for cut_out in cut_outs}, codec.compress(image)
    assert len(data) < 0.6 * len(opaque)
    rim = seen & (np.hypot(rows - 60, columns - 50) > 33)
    ours, on_black = (codec.decompress(d)[rim][:, :3] for d in (data, codec.compress(image * seen[..., None])))
    assert abs(ours.mean() - image[rim].mean()) < 1.5 and psnr(image[rim], ours) > psnr(image[rim], on_black) + 2


@pytest.mark.parametrize("option", ["lossless", "save_all"])
def test_pillow_options_that_cannot_be_met_are_refused(option):
    mlic_jax.register_pillow()
    with pytest.raises(mlic_jax.MlicError, match=f"{option} is not supported"):
        Image.fromarray(photo()).save("a.mlic", **{option: True})
    assert not Path("a.mlic").exists()


def test_eval_says_once_what_it_skips_and_alters(capsys):
    Path("set").mkdir()
    for name in ("hidden_noise.png", "float.tif", "grey_12_bits.tif"):
        shutil.copy(CASES / name, "set")
    for i in range(3):
        Path(f"set/cut{i}.png").write_bytes(saved(photo())[: 999 + i])
    assert main(["eval", "--dataset", "set", "-q", "1", "2"]) == 0
    printed = capsys.readouterr()
    (warning,) = printed.err.splitlines()
    assert all(part in warning for part in ("3 cannot be used", "cut0.png", "in 2 files (float.tif", "alpha in 1 file"))
    assert "3 images" in printed.out
