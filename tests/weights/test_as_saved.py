"""Checkpoints load as people save them."""

import numpy as np
import pytest
import safetensors.numpy

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.weights.store import read_model
from mlic_jax.weights.tensors import flatten, model_id
from mlic_jax.weights.torch_import import convert
from tests.baselines import stand_ins
from tests.helpers import CASES

STATE = stand_ins.state_dict("bmshj2018-factorized")


def under(prefix):
    return {prefix + name: value for name, value in STATE.items()}


def test_a_state_dictionary_is_found_under_any_key():
    assert model_id(read_model(CASES / "reported/under_network.pth")) == model_id(
        read_model(CASES / "reported/bare.pth")
    )


@pytest.mark.parametrize(
    "state",
    [
        under("model.") | {"criterion.lpips.weight": np.ones(3)},
        under("net._orig_mod."),
        under("module.") | {"n_averaged": np.array(5)},
        STATE | dict.fromkeys(["total_ops", "g_a.total_params", "g_a.0.total_ops"], np.zeros(1)),
        {name.replace("g_s.", "g_s.module."): value for name, value in STATE.items()},
    ],
)
def test_what_wrappers_and_profilers_add_is_ignored(state, tmp_path):
    safetensors.numpy.save_file(state, tmp_path / "model.safetensors")
    assert model_id(read_model(tmp_path)) == model_id(convert(STATE))


def test_two_models_or_an_unknown_one_are_refused_as_that():
    with pytest.raises(MlicError, match=r"models under 'model\.' and 'ema\.'"):
        convert(under("model.") | under("ema."))
    with pytest.raises(MlicError, match=r"not a checkpoint of MLIC.*read_torch"):
        convert({"encoder.0.weight": np.ones((3, 3))})


@pytest.mark.slow
def test_hpcms_embeddings_are_ones_only_where_all_are_absent():
    state = stand_ins.state_dict("hpcm-base")
    published = {name: value for name, value in state.items() if not name.startswith("adaptive_params_list.")}
    embeddings = [value for name, value in flatten(convert(published).params).items() if name.endswith("embedding")]
    assert len(embeddings) == 10 and all((value == 1).all() for value in embeddings)
    del state["adaptive_params_list.3"]
    with pytest.raises(MlicError, match=r"missing tensor 'adaptive_params_list\.3'"):
        convert(state)


@pytest.mark.torch
@pytest.mark.parametrize("archive", [True, False])
def test_read_torch_gives_the_state_dictionary_wherever_it_is(archive, tmp_path):
    import safetensors.torch
    import torch

    net = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3), torch.nn.Sequential(torch.nn.BatchNorm2d(4)))
    net.register_buffer("large", torch.tensor([2**53 + 1, -7]))
    net.register_buffer("unsaved", torch.ones(2), persistent=False)
    optimizer = torch.optim.Adam(net.parameters())
    net(torch.ones(2, 3, 5, 5)).sum().backward()
    optimizer.step()
    state = net.state_dict()
    rest = {"optimizer": optimizer.state_dict(), "rng": {"cpu": torch.get_rng_state()}, "losses": torch.ones(9)}
    rest |= {"callbacks": {"best": {"score": torch.tensor(1.0)}}}
    other = {"weight": torch.ones(2)}
    path = tmp_path / "a.pth"

    def check(key=None):
        tensors = mlic_jax.read_torch(path, key)
        assert tensors.keys() == state.keys()
        for name, tensor in state.items():
            np.testing.assert_array_equal(tensors[name], tensor.numpy(), strict=True)

    for saved in (
        *({key: state} | rest for key in ("network", "model", "net", "model_state_dict")),
        {"run": {"weights": state}},
        {"state_dict": state, "ema": other},
        (state, optimizer.state_dict(), 3),
        net,
        {"model": net, "optimizer": optimizer},
    ):
        torch.save(saved, path, _use_new_zipfile_serialization=archive)
        check()
    torch.save({"net": other, "ema": state}, path, _use_new_zipfile_serialization=archive)
    check("ema")
    with pytest.raises(MlicError, match="under 'net', 'ema'"):
        mlic_jax.read_torch(path)
    safetensors.torch.save_file(state, path)
    check()
    safetensors.torch.save_file({"a": torch.tensor([1.5, -3e38]).bfloat16(), "b": torch.tensor(2).bfloat16()}, path)
    assert mlic_jax.read_torch(path)["a"].tolist() == torch.tensor([1.5, -3e38]).bfloat16().tolist()
