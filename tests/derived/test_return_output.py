import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from mlic_jax import distributions as d
from mlic_jax.derived import binarization


def forward(w, x, code, given):
    guess = jnp.tanh(given @ w)  # the analysis and the output share this
    first = code(4 * (x - guess)[:, ::2], d.Normal(0, 3))
    context = jnp.sin(first @ w)  # and the entropy model and the output share this
    second = code(4 * (x - guess)[:, 1::2], d.Laplace(context, 2))
    return {"x": guess + jnp.concatenate([first, second + context], axis=1) @ w, "first": first}


@pytest.mark.parametrize("mode", ["never", "always"])
@pytest.mark.parametrize("options", [{}, {"exact_output": True}, {"portable": False}])
def test_the_encoder_gives_the_decoders_output_and_reads_no_stream(options, mode, random, monkeypatch):
    monkeypatch.setenv("MLIC_COMPILE", mode)
    x, given, w = (random.normal(size=shape).astype("f4") for shape in ((6, 8), (1, 6, 8), (8, 8)))
    coder = mlic_jax.DerivedCodec(forward, w, **options)
    with monkeypatch.context() as patch:
        patch.delattr(binarization, "Reader")
        data, output = coder.compress(x, given=given, return_output=True)
    assert data == coder.compress(x, given=given)
    jax.tree.map(np.testing.assert_array_equal, output, coder.decompress(data, given=given))


def test_a_latent_codec_does_too(small_codec, random):
    coder = mlic_jax.LatentCodec(small_codec.config, small_codec.params)
    data, y_hat = coder.compress(random.normal(0, 3, (5, 7, 8)), return_output=True)
    np.testing.assert_array_equal(y_hat, coder.decompress(data))
