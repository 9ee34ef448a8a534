"""Configs and training folders as each format stored them. Orbax's and Optax's own names are part of what is stored."""

import contextlib
import json
import re
import tarfile

import jax
import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax.training import loop, resuming
from mlic_jax.training.folder import Folder
from mlic_jax.training.recipes import read_config
from mlic_jax.training.stacks import Stacks
from tests import golden
from tests.golden import derived, training  # noqa: F401  (they register models)
from tests.helpers import ROOT

FORMATS = {"adam": 1, "muon": 1, "frozen": 2, "registered": 3, "trellis": 3, "stateful": 4}


def unpack(name, folder):
    with tarfile.open(golden.HERE / f"training{FORMATS[name]}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


@pytest.fixture(params=FORMATS)
def stored(request, tmp_path):
    """A folder after two steps, and the config that made it."""
    unpack(request.param, tmp_path)
    return tmp_path / request.param, read_config(tmp_path / f"{request.param}.toml")


def test_a_stored_config_keeps_its_meaning(stored):
    """The config names few keys, so this pins the defaults. New keys may be added."""
    folder, config = stored
    then, now = json.loads((folder / "config.json").read_text()), json.loads(json.dumps(config.to_table()))
    assert then.pop("model").items() <= now["model"].items()
    assert then.items() <= now.items()


def test_a_stored_folder_restores_whole(stored):
    path, config = stored
    with contextlib.closing(Folder(str(path), config)) as folder:
        state = loop.starting_state(config, folder)
    assert state.step == 2 and state.examples == 2 * config.batch_size
    jax.tree.map(np.testing.assert_array_equal, Stacks(config).unstack(state.average), mlic_jax.load(path).params)
    moments = [x for x in jax.tree.leaves(state.optimizer) if x.ndim]
    assert sum(x.any() for x in moments) > len(moments) / 2  # a fresh optimiser's are zero


@pytest.mark.slow
def test_a_run_of_the_fourth_release_goes_on_as_it_did_there(tmp_path):
    unpack("stateful", tmp_path)
    folder, settings = tmp_path / "stateful", tmp_path / "stateful.toml"
    # As if only this package had been upgraded since, and now traced the same model in another way.
    record = json.loads((folder / "code.json").read_text())
    libraries = resuming.code_record(read_config(settings), None)["traced_by"]
    record["traced_by"] = libraries | {"mlic-jax": record["traced_by"]["mlic-jax"]}
    record["hashes"]["model"] = "another"
    (folder / "code.json").write_text(json.dumps(record))

    mlic_jax.train(settings, tmp_path / "photos", folder, settings={"steps": 4})
    logs = (path.read_text().splitlines() for path in (folder / "metrics.jsonl", tmp_path / "stateful_resumed.jsonl"))
    for ours, theirs in zip(*(map(json.loads, lines) for lines in logs), strict=True):
        theirs.pop("steps_per_second", None)
        assert {key: ours[key] for key in theirs} == pytest.approx(theirs, rel=1e-4)
    decoded = mlic_jax.load(folder).decompress((tmp_path / "stateful.mlic").read_bytes())  # with the kept weights
    assert np.abs(decoded.astype(int) - np.asarray(Image.open(tmp_path / "stateful.png"))).max() <= 1


def test_each_release_has_a_version_of_its_own():
    versions = re.findall(r"^## (\d+\.\d+\.\d+)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert versions[0] == mlic_jax.__version__ and len(set(versions)) == len(versions) > 1
