"""Configs and training folders as each format stored them. Orbax's and Optax's own names are part of what is stored."""

import contextlib
import dataclasses
import json
import tarfile

import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax.training import loop
from mlic_jax.training.config import read_config
from mlic_jax.training.folder import Folder
from mlic_jax.training.stacks import Stacks
from tests import golden
from tests.golden import derived  # noqa: F401  (it registers the model "golden")

FORMATS = {"adam": 1, "muon": 1, "frozen": 2, "registered": 3, "trellis": 3}


@pytest.fixture(params=FORMATS)
def stored(request, tmp_path):
    """A folder after two steps, and the config that made it."""
    with tarfile.open(golden.HERE / f"training{FORMATS[request.param]}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / request.param, read_config(tmp_path / f"{request.param}.toml")


def test_a_stored_config_keeps_its_meaning(stored):
    """The config names few keys, so this pins the defaults. New keys may be added."""
    folder, config = stored
    then, now = json.loads((folder / "config.json").read_text()), json.loads(json.dumps(dataclasses.asdict(config)))
    assert then.pop("model").items() <= now["model"].items()
    assert then.items() <= now.items()


def test_a_stored_folder_restores_whole(stored):
    path, config = stored
    with contextlib.closing(Folder(str(path), config)) as folder:
        state = loop.starting_state(config, folder)
    assert state.step == state.examples == 2
    jax.tree.map(np.testing.assert_array_equal, Stacks(config).unstack(state.average), mlic_jax.load(path).params)
    moments = [x for x in jax.tree.leaves(state.optimizer) if x.ndim]
    assert sum(x.any() for x in moments) > len(moments) / 2  # a fresh optimiser's are zero
