import functools
import json
import re

import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.bitstream import container
from mlic_jax.coding.registered import RegisteredCoder
from mlic_jax.evaluation.scores import psnr
from mlic_jax.training.mesh import state_shapes
from mlic_jax.training.recipes import read_config
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.step import train_step
from mlic_jax.weights import store
from mlic_jax.weights.tensors import flatten
from tests.baselines.stand_ins import TINY
from tests.derived.models import drawn
from tests.helpers import photo, saved

# Each paper's crop and steps: enough for the scales to fit y, and for a file of more than a few bytes.
LENGTHS = {"bmshj": (128, 200), "mbt": (64, 150), "cheng": (128, 200), "elic": (64, 150), "hpcm": (256, 30)}
IN_FULL = [name for name in TINY if name != "hpcm-large"]  # which is hpcm-base with more blocks


def tiny(name):
    return read_config(name, settings={f"model.{key}": value for key, value in TINY[name].items()}).model


@pytest.mark.parametrize(
    "name",
    ["bmshj2018-factorized", *(pytest.param(name, marks=pytest.mark.slow) for name in ("hpcm-base", "elic2022"))],
)
def test_2048_pixels_a_side_are_coded_whole(name):
    codec = mlic_jax.Codec(tiny(name), drawn(tiny(name).init))
    assert container.unpack(codec.compress(photo(16, 2048))).boxes == [np.s_[0:16, 0:2048]]
    assert len({read_config(other).model.tile for other in TINY}) == 1  # so it is for the others


def test_each_has_a_recipe_of_its_name_and_refuses_a_size_that_cannot_be():
    assert all(read_config(name).model.name == name for name in TINY)
    for name, setting in (
        ("mbt2018", "channels=0"),
        ("cheng2020-attn", "channels=7"),
        ("elic2022", "groups=[]"),
        ("hpcm-base", "widths=[8,8]"),
        ("hpcm-large", "latent_channels=40"),
    ):
        with pytest.raises(MlicError, match=f"model.{setting.split('=')[0]} must be"):
            read_config(name, [f"model.{setting}"]).model.param_shapes()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TINY if name not in IN_FULL])
def test_a_few_steps_move_the_transforms_and_the_entropy_model_and_lower_the_loss(name):
    settings = {f"model.{key}": value for key, value in TINY[name].items()}
    config = read_config(name, settings=settings | {"batch_size": 1, "learning_rate": 1e-3, "warmup": 0, "clip": 1e9})
    stacks = Stacks(config)
    before = drawn(config.model.init)
    state = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), state_shapes(config))
    state = state._replace(params=stacks.stack(before))
    side = max(64, config.architecture.multiple)
    batch = {"image": photo(side, side)[None], "number": np.zeros(1, "i4"), "bad_files": np.zeros(1, "i4")}
    step = jax.jit(functools.partial(train_step, config, stacks=stacks))
    losses = []
    for _ in range(4):
        state, scores = jax.device_get(step(state, batch))
        losses.append(scores["loss"])
    assert losses[-1] < losses[0] and state.skipped == 0
    after = flatten(stacks.unstack(state.params))
    moved = {key.split("/")[0] for key, value in flatten(before).items() if (value != after[key]).any()}
    assert moved > {"g_a", "g_s"}  # not every layer: at a width of 4, all of a layer's ReLUs may be off


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_FULL)
def test_it_trains_down_to_a_file_at_its_estimate(name, tmp_path):
    side, steps = LENGTHS[re.match("[a-z]+", name)[0]]
    (tmp_path / "set").mkdir()
    (tmp_path / "set/a.png").write_bytes(saved(image := photo(side, side)))
    settings = {
        "steps": steps,
        "batch_size": 1,
        "crop": side,
        "learning_rate": 3e-3,
        "log_every": steps // 10,
        "average": 0,
    }
    settings |= {f"model.{key}": value for key, value in (TINY[name] | {"lambdas": [0.18]}).items()}
    mlic_jax.train(name, tmp_path / "set", tmp_path / "run", settings=settings)
    rows = [json.loads(line) for line in (tmp_path / "run/metrics.jsonl").read_text().splitlines()]
    losses = [row["loss"] for row in rows if "loss" in row]
    assert len(losses) >= 10 and losses[-1] < 0.9 * losses[0]
    codec = mlic_jax.load(tmp_path / "run")
    pixels, bits = RegisteredCoder(store.read_model(tmp_path / "run")).estimate(image)
    data = codec.compress(image)
    assert len(data) - 46 == pytest.approx(bits / 8, rel=0.005, abs=3) and bits > 100
    assert psnr(image, codec.decompress(data)) == pytest.approx(psnr(image, pixels), abs=0.01) and np.ptp(pixels)
