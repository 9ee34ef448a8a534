import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.engine import primitives
from mlic_jax.model import contexts
from tests.helpers import SMALL, photo

SLIPS = {
    "gate": lambda x: x * primitives.gelu(x),
    "sigmoid": lambda x: x * primitives.sigmoid(x),
    "JAX's tanh": jax.numpy.tanh,
    "JAX's gate": lambda x: jax.nn.relu(x) * x,
    "constant": lambda x: x + 1,
    "half": lambda x: x / 2,
    "mean": lambda x: x - x.mean(),
    "product": lambda x: np.einsum("bhwc,bhwd->bhwc", x, x),
    "cast": lambda x: x.astype(np.float32),
}


@pytest.mark.parametrize("mode, slip", [("always", "gate"), *(("never", slip) for slip in SLIPS)])
def test_raw_arithmetic_in_the_integer_path_is_an_error(small_codec, mode, slip, monkeypatch):
    codec = mlic_jax.Codec(SMALL, small_codec.params)
    monkeypatch.setenv("MLIC_COMPILE", mode)
    monkeypatch.setattr(contexts, "gelu", SLIPS[slip])
    with pytest.raises(MlicError, match=r"raw arithmetic.*forward pass"):
        codec.compress(photo())
