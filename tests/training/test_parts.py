import dataclasses

import flax.linen as nn
import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax import distributions as d
from mlic_jax.training import freezing, initialization
from mlic_jax.training.mesh import state_shapes
from mlic_jax.training.recipes import TrainConfig, read_config
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.step import initial_state, train_step
from mlic_jax.weights.architectures import changed_settings
from mlic_jax.weights.configs import as_config
from mlic_jax.weights.tensors import flatten, same
from tests import own_networks  # noqa: F401  (registers "whole")
from tests.helpers import SMALL, photo, random_params, saved
from tests.training.models import weights_for

OWN = dataclasses.replace(SMALL, transforms="whole", slices=(4,))


@pytest.mark.slow
def test_init_takes_the_parts_that_fit_and_says_which(tmp_path, capsys):
    mlic_jax.save(path := tmp_path / "m.safetensors", SMALL, trained := random_params(SMALL))
    params = initialization.starting_params(TrainConfig(dataclasses.replace(SMALL, transforms="whole"), init=str(path)))
    assert "took h_a, h_s, mem, prior; g_a, g_s did not fit" in capsys.readouterr().err
    assert same(params["mem"], trained["mem"]) and params["g_a"].keys() == {"Conv_0", "Dense_0"}
    with pytest.raises(MlicError, match="does not fit"):
        initialization.starting_params(TrainConfig(SMALL, init="embedded"))


@pytest.mark.parametrize(
    "names, kept",
    [
        ((None, None, None, None), None),
        ((None, None), None),
        ((None, "extra", None, None), ("Dense_0", "Dense_1", "Dense_2")),
        ((None, "Dense_2"), ("Dense_0", "Dense_2")),
    ],
)
def test_init_gives_no_layer_its_neighbours_weights(names, kept, tmp_path):
    class Layers(nn.Module):
        names: tuple = (None, None, None)

        @nn.compact
        def __call__(self, x, code):
            for name in self.names:
                x = nn.Dense(3, name=name)(x)
            return code(x, d.Normal(0, 1))

    mlic_jax.register_model("layers", Layers)
    mlic_jax.save(path := tmp_path / "m.safetensors", Layers(), old := weights_for(TrainConfig(as_config(Layers()))))
    config = TrainConfig(as_config(Layers(names)), init=str(path))
    if kept:
        assert all(same(initialization.starting_params(config)[name], old[name]) for name in kept)
    else:
        with pytest.raises(MlicError, match=r"Dense_N for N in \[0, 1, 2\].*Name the new layer"):
            initialization.starting_params(config)


def test_freeze_takes_whole_names_and_what_a_transform_shares(codec):
    config = TrainConfig(codec.config, freeze=("g_a", "mem/slices_1"))
    assert freezing.is_frozen(config, "bank/log_stretch") and not freezing.is_frozen(config, "mem/slices_10/channel")
    for names, complaint in ((("g",), "Its parts are g_a, g_s"), (tuple(random_params(SMALL)), "nothing to train")):
        with pytest.raises(MlicError, match=complaint):
            freezing.check_weights(TrainConfig(SMALL, freeze=names))


def test_the_full_models_state_is_few_arrays():
    assert len(jax.tree.leaves(state_shapes(read_config("mlicpp")))) < 500


@pytest.mark.parametrize("optimizer", ["adam", "muon"])
def test_a_stacked_state_is_stored_under_the_plain_states_names(optimizer):
    config, params = TrainConfig(SMALL, optimizer=optimizer, freeze=("h_s",)), random_params(SMALL)
    stacks, plain = Stacks(config), jax.device_get(jax.jit(lambda p: initial_state(config, p))(params))
    named = {jax.tree_util.keystr(path, simple=True, separator="-"): x for path, x in jax.tree.leaves_with_path(plain)}
    stacked = stacks.from_checkpoint(named, state_shapes(config))
    assert same(stacks.to_checkpoint(stacked), named) and same(stacks.unstack(stacked.params), params)


@pytest.mark.slow
def test_a_stacked_step_of_muon_is_the_plain_step():
    config, params = (
        TrainConfig(dataclasses.replace(SMALL, slices=(4,)), optimizer="muon", batch_size=1, learning_rate=1e-3),
        None,
    )
    params, stacks = random_params(config.model), Stacks(config)
    batch = {"image": photo(32, 32)[None], "number": np.zeros(1, "i4"), "bad_files": np.zeros(1, "i4")}
    plain = jax.jit(lambda p: train_step(config, initial_state(config, p), batch)[0].params)(params)
    stacked = jax.jit(lambda p: train_step(config, initial_state(config, p, True), batch, stacks=stacks)[0].params)
    got = flatten(stacks.unstack(jax.device_get(stacked(stacks.stack(params)))))
    for name, wanted in flatten(plain).items():
        if name.endswith("kernel"):
            np.testing.assert_allclose(got[name], wanted, atol=1e-5, err_msg=name)


@pytest.mark.slow
def test_train_takes_own_transforms_an_own_loss_and_frozen_parts(tmp_path, capsys):
    (data := tmp_path / "data").mkdir()
    (data / "a.png").write_bytes(saved(photo()))
    mlic_jax.save(path := tmp_path / "m.safetensors", OWN, before := random_params(OWN))
    settings = {f"model.{key}": value for key, value in changed_settings(OWN).items()}
    settings |= {"init": path, "freeze": ["mem", "prior", "g_a.Dense_0"], "optimizer": "muon", "remat": True}
    settings |= {"steps": 40, "batch_size": 2, "crop": 32, "warmup": 0, "learning_rate": 0.03}

    def wants_black(x, x_hat):
        return 1e4 * (x_hat**2).mean(axis=(1, 2, 3))

    with pytest.raises(MlicError, match="one value for each image"):
        mlic_jax.train("mlicpp", data, tmp_path / "run", settings=settings, distortion=lambda x, x_hat: x.mean())
    mlic_jax.train("mlicpp", data, tmp_path / "run", settings=settings, distortion=wants_black)
    codec = mlic_jax.load(tmp_path / "run")
    moved = {name for name, value in flatten(codec.params).items() if (value != flatten(before)[name]).any()}
    assert "g_a/Conv_0/kernel" in moved and not any(name.startswith(("mem", "prior", "g_a/Dense")) for name in moved)
    assert codec.decompress(codec.compress(photo())).mean() < 25
    with pytest.raises(MlicError, match="distortion was 'wants_black'"):
        mlic_jax.train("mlicpp", data, tmp_path / "run", settings=settings)
    mlic_jax.register_distortion("wants_black", wants_black)
    capsys.readouterr()
    mlic_jax.train("mlicpp", data, tmp_path / "run", settings=settings | {"distortion": "wants_black"})
    assert "already at step 40" in capsys.readouterr().err
