"""Training and validation pictures never mix."""

import shutil

import numpy as np
import pytest

from mlic_jax import MlicError
from mlic_jax.data.held_out import Without
from mlic_jax.data.pipeline import Crops
from mlic_jax.data.sources import Subset, open_source
from mlic_jax.training.batches import open_pictures
from mlic_jax.training.settings import TrainConfig
from tests.helpers import saved


@pytest.fixture
def folder(tmp_path):
    """Each picture is one flat grey, and all files have one size."""
    for grey, name in enumerate(("train/a", "train/b", "train/inside/c", "beside/d", "beside/e", "test/f")):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.bmp").write_bytes(saved(np.full((16, 16, 3), grey, "u1"), "BMP"))
    return tmp_path


def names(folder, validation, excluded=None):
    config = TrainConfig(crop=16, validation=str(folder / validation))
    training = open_pictures(config, str(folder / "train"), None, excluded).training
    return [training.name(index) for index in range(len(training))]


def test_a_validation_folder_inside_the_training_folder_is_left_out_with_one_line(folder, capsys):
    assert names(folder, "beside/../train/inside") == ["a.bmp", "b.bmp"]
    assert capsys.readouterr().err.count("1 of 3 images are left out") == 1
    assert len(names(folder, "beside")) == 3 and "left out" not in capsys.readouterr().err
    for everything in ("train", "."):
        with pytest.raises(MlicError, match="every picture here is a validation or test picture"):
            names(folder, everything)


def test_so_are_links_and_copies_and_the_test_set(folder):
    (folder / "train/linked").symlink_to(folder / "beside")
    (folder / "train/hard.bmp").hardlink_to(folder / "beside/d.bmp")
    shutil.copy(folder / "beside/e.bmp", folder / "train/copy.bmp")
    shutil.copy(folder / "test/f.bmp", folder / "train/test.bmp")
    assert names(folder, "beside", open_source(str(folder / "test"))) == ["a.bmp", "b.bmp", "inside/c.bmp"]


def test_a_set_that_can_only_be_read_picture_by_picture_gives_no_held_out_crop(folder):
    opaque = Subset(open_source(str(folder / "train")), [0, 1, 2])
    batch = next(Crops(Without(opaque, [open_source(str(folder / "train/inside"))]), 16, 0).batches(0, 12))
    assert set(np.unique(batch["image"])) == {0, 1} and batch["bad_files"].sum() >= 4
