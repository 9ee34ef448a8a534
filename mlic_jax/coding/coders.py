"""Picks the picture coder for a model."""

import os
from pathlib import Path

from mlic_jax.coding.mlic import MlicCoder
from mlic_jax.coding.picture import PictureCoder
from mlic_jax.errors import MlicError
from mlic_jax.model.config import ModelConfig
from mlic_jax.runtime import float_mode, forks
from mlic_jax.weights.tensors import Model


@float_mode.standard()
def coder_for(
    model: Model, range_coder: str = "lax", portable: bool = True, source: str | Path | None = None
) -> PictureCoder:
    """Returns the coder for a checked model. `source` is where it was read from, if it is to keep its weights there."""
    coder: PictureCoder
    if not isinstance(model.config, ModelConfig):
        with forks.importing():
            from mlic_jax.coding.registered import RegisteredCoder

        coder = RegisteredCoder(model, range_coder, portable)
    elif portable:
        coder = MlicCoder(model, range_coder)
    else:
        raise MlicError("--on-device is for registered models. MLIC++'s portable codec already runs on the device")
    is_local = source is not None and os.path.exists(path := os.path.expanduser(source))
    coder.source = os.path.abspath(path) if is_local else source
    return coder
