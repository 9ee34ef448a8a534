"""An edit of the model is coded rightly, or refused as it is traced. No kernel ignores what it cannot do."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.engine import tracing
from mlic_jax.engine.runner import Runner
from mlic_jax.model import contexts, layers, transforms
from mlic_jax.ops import checkerboard, convolution
from mlic_jax.ops import contexts as attentions
from mlic_jax.ops import layers as steps
from tests.helpers import SMALL, photo, random_params

CONFIG = dataclasses.replace(SMALL, slices=(4,), local_context="none", residual_prediction=False)


@pytest.mark.slow
def test_kernels_of_nine_by_nine_are_coded_as_the_model_computes_and_leave_no_seam(monkeypatch):
    monkeypatch.setattr(transforms, "Conv", lambda features, size=9, **options: layers.Conv(features, size, **options))
    monkeypatch.setattr(Runner, "_piece_side", lambda *_: 24)
    params, image = random_params(CONFIG), photo(16, 1104)
    codec = mlic_jax.Codec(CONFIG, params)
    runner, model = codec._current().runner, mlic_jax.MLIC(CONFIG)
    out = jax.jit(model.apply)({"params": params}, image[None] / np.float32(255))
    assert params["h_s"]["conv0"]["kernel"].shape[0] == params["g_s"]["block6"]["conv1"]["kernel"].shape[0] == 9
    np.testing.assert_allclose(runner.analyse(image, 4), out.y[0], atol=1e-4)
    np.testing.assert_allclose(runner.synthesise(np.array(out.y_hat[0]), 4, True), out.x_hat[0].clip(0, 1), atol=1e-5)
    assert np.abs(codec.decompress(codec.compress(image)) - 255 * out.x_hat[0].clip(0, 1)).mean() < 0.5


def ones(*shape):
    return np.ones(shape, "f4")


def wide(x, times):
    return jnp.concatenate([x] * times, axis=-1)


def attended(x):
    return attentions.inter_attention(x, x, x, heads=1, scale=0)


EDITS = {  # each takes [1, h, w, 4] to the same shape
    "has a stride of 2": lambda x: convolution.enlarge(steps.conv(x, ones(3, 3, 4, 4), ones(4), stride=2), factor=2),
    "2×2 kernel": lambda x: steps.conv(x, ones(2, 2, 4, 4), ones(4), stride=1)[:, 1:, 1:],
    "one bias for each channel": lambda x: steps.conv(x, ones(1, 1, 4, 4), ones(1)),
    "reads 8,192 channels": lambda x: steps.conv(wide(wide(x, 64), 32), ones(1, 1, 8192, 4), ones(4)),
    "has 4,096 channels": lambda x: steps.layer_norm(wide(wide(x, 32), 32), ones(4096), ones(4096))[..., :4],
    "has 1,089 taps": lambda x: steps.depthwise(x, ones(33, 33, 1, 4), ones(4)),
    "differs from place to place": lambda x: x + np.arange(x.shape[1], dtype="f4")[:, None],
    "weights that depend on the picture": lambda x: steps.layer_norm(x, x, ones(4)),
    "packed half": lambda x: checkerboard.put(steps.differences(checkerboard.take(x, 0))[..., :4], 0, x.shape[2]),
    "mixes the two halves": lambda x: checkerboard.put(checkerboard.take(x, 0), 1, x.shape[2]),
    "need not divide": lambda x: convolution.from_blocks(convolution.to_blocks(x, 2), 2),
    "not at the resolution of y": lambda x: convolution.to_blocks(attended(convolution.enlarge(x, factor=2)), 2)[
        ..., :4
    ],
}


@pytest.mark.parametrize("complaint", EDITS)
def test_what_the_back_ends_cannot_do_is_refused_with_its_line(complaint, monkeypatch):
    monkeypatch.setattr(contexts.StackedContext, "__call__", lambda self, anchors: EDITS[complaint](anchors))
    with pytest.raises(MlicError, match=rf"test_limits.py:\d+.*{complaint}"):
        tracing.trace(dataclasses.replace(CONFIG, local_context="stacked"))


@pytest.mark.parametrize("deep", [False, True])
def test_a_synthesis_that_overflows_is_an_error(small_codec, deep):
    params = small_codec.params | {"g_s": jax.tree.map(lambda x: x * np.float32(1e9), small_codec.params["g_s"])}
    codec = mlic_jax.Codec(SMALL, params)
    with pytest.raises(MlicError, match="NaN or infinite pixels"):
        codec.decompress(codec.compress(photo(16, 16).astype("u2" if deep else "u1")))
