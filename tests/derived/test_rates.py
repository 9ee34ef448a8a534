"""Registered models that serve every rate."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from mlic_jax import BadFileError, MlicError
from mlic_jax import distributions as d
from mlic_jax.bitstream import container
from mlic_jax.derived.traces import Given
from tests.helpers import photo

LAMBDAS = 0.002, 0.05
MIDDLE = 0.002 * 25**0.6  # the λ of quality 4
VARIABLES = {"params": {"unit": np.float32(1)}}
IMAGE = photo(24, 24)


def model_with(encoder_gain, decoder_gain=None):
    class Gained(nn.Module):
        @nn.compact
        def __call__(self, x, code, lmbda):
            unit, lmbda = self.param("unit", nn.initializers.ones, ()), lmbda[:, None, None, None]
            y_hat = code((x - 0.5) * unit * encoder_gain(lmbda), d.Normal(0, 9))
            return y_hat / (decoder_gain or encoder_gain)(lmbda) + 0.5

    mlic_jax.register_model("gained", Gained, multiple=1)
    return Gained()


def gain(lmbda, power=0.5):
    return 20 * (lmbda / MIDDLE) ** power


def test_save_and_codec_take_the_lambdas_and_the_error_names_them(tmp_path):
    model = model_with(gain)
    with pytest.raises(MlicError, match="`lambdas`"):
        mlic_jax.Codec(model, VARIABLES).compress(IMAGE, 2)
    assert mlic_jax.Codec(model, VARIABLES, lambdas=0.01).config.lambdas == (0.01,)
    with pytest.raises(MlicError, match="lambdas must be"):
        mlic_jax.save(tmp_path / "m", model, VARIABLES, lambdas=LAMBDAS[::-1])
    mlic_jax.save(tmp_path / "m", model, VARIABLES, lambdas=LAMBDAS)
    codec = mlic_jax.load(tmp_path / "m")
    assert codec.compress(IMAGE, 2) == mlic_jax.Codec(model, VARIABLES, lambdas=LAMBDAS).compress(IMAGE, 2)
    x_hat = mlic_jax.estimate(lambda *a: model.apply(*a, np.float32([0.05])), VARIABLES, IMAGE[None] / 255)[0][0]
    assert np.abs(codec.decompress(codec.compress(IMAGE, 6)) - 255 * x_hat.clip(0, 1)).mean() < 0.5


def test_a_file_is_probed_at_its_own_quality():
    files = {q: mlic_jax.Codec(model_with(gain), VARIABLES, lambdas=LAMBDAS).compress(IMAGE, q) for q in (4, 8)}
    edited = mlic_jax.Codec(model_with(gain, lambda lmbda: gain(lmbda, 0.4)), VARIABLES, lambdas=LAMBDAS)
    assert np.abs(edited.decompress(files[4]).astype(int) - IMAGE).max() <= 7  # there the edit changes nothing
    with pytest.raises(BadFileError, match="code has changed"):
        edited.decompress(files[8])
    assert all(container.CHUNKS[name].letter in "Fkq" for name in container.unpack(files[8]).chunks)


def test_a_size_between_two_steps_gives_the_best_file_under_it():
    model = model_with(lambda lmbda: jnp.array([4.0, 40.0, 90.0])[(lmbda > 0.005).astype(int) + (lmbda > 0.02)])
    codec = mlic_jax.Codec(model, VARIABLES, lambdas=LAMBDAS)
    low, middle, high = (len(codec.compress(IMAGE, quality)) for quality in (1, 4, 6))
    for below, above in ((low, middle), (middle, high)):
        assert len(codec.compress(IMAGE, bpp=4 * (below + above) / 24**2)) == below < 0.9 * above
    for size in (low / 2, 2 * high):
        with pytest.raises(MlicError, match="range does not reach"):
            codec.compress(IMAGE, bpp=8 * size / 24**2)


def test_a_synthesis_that_overflows_is_an_error():
    codec = mlic_jax.Codec(model_with(gain, lambda lmbda: 0 * lmbda), VARIABLES)
    with pytest.raises(MlicError, match="NaN or infinite pixels"):
        codec.decompress(codec.compress(IMAGE))


def test_the_same_number_in_another_type_is_named():
    coder = mlic_jax.DerivedCodec(lambda _, x, code, given: code(x * given[0], d.Normal(0, 9)), {})
    with pytest.raises(BadFileError, match=r"Python int is not a NumPy integer.*: int, float32\[2\]"):
        coder.decompress(coder.compress(np.ones(3), given=(np.int64(16), np.ones(2))), given=(16, np.ones(2)))


def test_every_program_of_a_file_that_is_not_portable_is_compiled_without_autotuning(monkeypatch):
    asked = []
    compiling = jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *given: asked.append(given[1]) or compiling(*given))

    def forward(weights, x, code):
        return code(x, d.Normal(code(x, d.Normal(0, 9)) @ weights, 1)) @ weights

    coder = mlic_jax.DerivedCodec(forward, np.eye(3), portable=False)
    coder.decompress(coder.compress(np.ones(3)))
    programs = coder._traces.executor((3,), Given(), False).compiled()
    wanted = {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_autotune_level": 0}
    assert all(program.options("gpu") == wanted for program in programs)
    assert sum(wanted.items() <= options.items() for options in asked) >= len(programs) > 1
