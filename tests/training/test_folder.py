"""What a training folder refuses, so that no weights are lost."""

import contextlib
import shutil
import tarfile

import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.training.folder import Folder
from mlic_jax.training.recipes import read_config
from tests import golden


@pytest.fixture
def run(tmp_path):
    """A folder after two steps, and a function that opens it."""
    with tarfile.open(golden.HERE / "training1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    config = read_config(tmp_path / "adam.toml")
    return tmp_path / "adam", lambda: contextlib.closing(Folder(str(tmp_path / "adam"), config))


def test_a_second_run_is_told_of_the_first(run):
    _, opened = run
    with opened(), pytest.raises(MlicError, match="another run is training"):
        opened()
    with opened() as folder:
        assert folder.saved_step == 2


def test_weights_without_their_checkpoints_are_not_replaced(run):
    path, opened = run
    shutil.rmtree(path / "checkpoints")
    with pytest.raises(MlicError, match=r"model\.safetensors has no checkpoint"):
        opened()
    (path / "milestones").mkdir(exist_ok=True)
    (path / "model.safetensors").rename(path / "milestones/2.safetensors")
    with pytest.raises(MlicError, match=r"\d\.safetensors has no checkpoint"):
        opened()


def test_only_the_weights_that_a_run_continues_from_are_replaced(run):
    path, opened = run
    params = mlic_jax.load(path).params
    with opened() as folder:
        folder.check_weights(params)
        with pytest.raises(MlicError, match="is not from checkpoint 2"):
            folder.check_weights(jax.tree.map(np.negative, params))


def test_a_save_that_fails_half_way_says_why_and_the_run_resumes(run, monkeypatch):
    def full(*_, **__):
        raise ValueError(
            "RESOURCE_EXHAUSTED: Failed writing [OS error 28: ENOSPC No space left on device]\nand pages more"
        )

    path, opened = run
    params = mlic_jax.load(path).params
    with opened() as folder, pytest.raises(MlicError, match=r"checkpoint 3 .* no space left on device$"):
        folder.start_logs()
        monkeypatch.setattr(folder._checkpoints, "save", full)
        folder.save(3, {}, jax.tree.map(np.negative, params))
    with opened() as folder:
        folder.check_weights(params)
        assert folder.saved_step == 2


def test_a_full_disk_is_found_before_any_weights_are_replaced(run, monkeypatch):
    path, opened = run
    weights, full = (path / "model.safetensors").read_bytes(), shutil.disk_usage(path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with opened() as folder, pytest.raises(MlicError, match="no space left"):
        folder.start_logs()
        folder.save(3, {}, jax.tree.map(np.negative, mlic_jax.load(path).params))
    assert (path / "model.safetensors").read_bytes() == weights


def test_a_cut_config_is_named_and_a_cut_log_line_dropped(run):
    path, opened = run
    log = (path / "metrics.jsonl").read_bytes()
    (path / "metrics.jsonl").write_bytes(b'{"step": 1, "lo\xff\0{"step": 1}\n' + log)
    with opened() as folder:
        folder.start_logs()
    assert (path / "metrics.jsonl").read_bytes() == log
    (path / "config.json").write_text((path / "config.json").read_text()[:99])
    with pytest.raises(MlicError, match=r"config\.json is damaged"):
        opened()
