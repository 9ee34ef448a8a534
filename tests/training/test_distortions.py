"""A user's own loss, and what a run records so that it is not resumed as another."""

import contextlib
import dataclasses
import functools
import json
import shutil
import tarfile

import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.data.sources import open_source
from mlic_jax.training.batches import fingerprint
from mlic_jax.training.config import TrainConfig, read_config
from mlic_jax.training.distortions import name_of
from mlic_jax.training.folder import Folder
from mlic_jax.training.loss import rate_distortion
from tests import golden
from tests.helpers import photo, saved


def brightness(x, x_hat):
    return x.mean(axis=(1, 2, 3))


mlic_jax.register_distortion("brightness", brightness)


@pytest.mark.slow
def test_a_config_picks_a_distortion_by_name(small_codec):
    config, x = TrainConfig(small_codec.config, distortion="brightness"), np.full((1, 16, 16, 3), 0.5, "f4")
    loss, (scores, _) = jax.jit(lambda params: rate_distortion(config, params, x))(small_codec.params)
    assert loss - scores["bpp"] == pytest.approx(0.5 * config.model.lambdas[0], abs=1e-5)


def test_bad_names_are_refused_before_any_work(tmp_path):
    train = functools.partial(mlic_jax.train, "tiny", tmp_path / "absent", tmp_path / "run")
    with pytest.raises(MlicError, match=r"'os\.system' is not registered.*'brightness'.*--plugin"):
        train(settings={"distortion": "os.system"})
    with pytest.raises(MlicError, match=r"set model\.metric"):
        train(settings={"distortion": "mse"})
    with pytest.raises(MlicError, match="drop one"):
        train(settings={"distortion": "brightness"}, distortion=brightness)
    for arguments in (("", brightness), ("mse", brightness), ("mine", 3), (brightness, "mine")):
        with pytest.raises(MlicError):
            mlic_jax.register_distortion(*arguments)
    assert name_of(functools.partial(brightness)) == "brightness"


def test_a_run_resumes_only_with_its_distortion_and_tells_of_other_data(tmp_path):
    with tarfile.open(golden.HERE / "training1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    plain = read_config(tmp_path / "adam.toml")
    own = dataclasses.replace(plain, distortion="brightness")
    with contextlib.closing(Folder(str(tmp_path / "adam"), own)) as folder:  # it is from before such records
        assert folder.use_data("photos", 5, "a") is None
        folder.start_logs()
    assert json.loads((tmp_path / "adam/config.json").read_text())["distortion"] == "brightness"
    with pytest.raises(MlicError, match=r"was 'brightness', and it is now model\.metric"):
        Folder(str(tmp_path / "adam"), plain)
    with contextlib.closing(Folder(str(tmp_path / "adam"), own)) as folder:
        assert folder.use_data("moved", 5, "a") is None
        assert "the data changed" in folder.use_data("photos", 5, "b")


def test_data_are_known_by_their_files_and_not_by_their_place(tmp_path):
    (here := tmp_path / "here").mkdir()
    (here / "a.png").write_bytes(saved(photo(20, 20)))
    there = shutil.copytree(here, tmp_path / "there")
    assert fingerprint(open_source(str(here))) == fingerprint(open_source(str(there)))
    (there / "a.png").write_bytes(saved(photo(20, 21)))
    assert fingerprint(open_source(str(here))) != fingerprint(open_source(str(there)))
