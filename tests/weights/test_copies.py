"""A config from a user's copy of `model/`."""

import dataclasses

import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.weights.architectures import changed_settings
from tests.helpers import SMALL, copy_of_the_model, photo, random_params

CONFIG = dataclasses.replace(SMALL, slices=(4,), local_context="none", lambdas=(0.01, 0.1))


@pytest.mark.slow
def test_an_unedited_copy_is_accepted_whatever_its_comments_say(tmp_path):
    copy = copy_of_the_model(tmp_path, {"model/transforms.py": ("The paper's transforms", "My transforms")})
    theirs, params = copy.ModelConfig(**changed_settings(CONFIG)), random_params(CONFIG)
    image = photo(16, 16)
    assert mlic_jax.Codec(theirs, params).compress(image) == mlic_jax.Codec(CONFIG, params).compress(image)
    assert mlic_jax.LatentCodec(theirs, params).__reduce__()[1][0] == CONFIG


@pytest.mark.slow
@pytest.mark.parametrize(
    "edits",
    [
        {"model/layers.py": ("lax.rsqrt(energy)", "1 / energy")},
        {"ops/layers.py": ("0.5 * jnp.tanh(x)", "0.25 * jnp.tanh(x)")},
        {"model/config.py": ("    window: int = 5", "    depth: int = 1\n    window: int = 5")},
    ],
)
def test_an_edited_copy_is_refused_with_the_way_to_register_it(edits, tmp_path):
    theirs, params = copy_of_the_model(tmp_path, edits).ModelConfig(**changed_settings(CONFIG)), random_params(CONFIG)
    with pytest.raises(MlicError, match=r"copy of the model.*register_model.*model.MLIC"):
        mlic_jax.save(tmp_path / "m.safetensors", theirs, params)
    assert not (tmp_path / "m.safetensors").exists()
