"""MLIC++, a learned image codec, in JAX.

codec = mlic_jax.load()
data = codec.compress(image, quality=4)
image = codec.decompress(data)
"""

import importlib
from typing import TYPE_CHECKING, Any

from mlic_jax.errors import BadFileError, MlicError

if TYPE_CHECKING:
    from mlic_jax.coding.codec import Codec, load
    from mlic_jax.coding.latent import LatentCodec
    from mlic_jax.derived.codec import DerivedCodec
    from mlic_jax.evaluation.registry import register_metric
    from mlic_jax.forward.calls import quantize
    from mlic_jax.forward.estimate import estimate
    from mlic_jax.forward.raster import raster
    from mlic_jax.forward.registry import register_model
    from mlic_jax.images.pillow import register_pillow
    from mlic_jax.model.config import ModelConfig
    from mlic_jax.model.entropy import MEM
    from mlic_jax.model.mlic import MLIC, EntropyModel
    from mlic_jax.model.plugins import register_transforms
    from mlic_jax.training.api import train
    from mlic_jax.training.distortions import register_distortion
    from mlic_jax.weights.store import save

__version__ = "0.1.0"
__all__ = [
    "MEM",
    "MLIC",
    "BadFileError",
    "Codec",
    "DerivedCodec",
    "EntropyModel",
    "LatentCodec",
    "MlicError",
    "ModelConfig",
    "estimate",
    "load",
    "quantize",
    "raster",
    "register_distortion",
    "register_metric",
    "register_model",
    "register_pillow",
    "register_transforms",
    "save",
    "train",
]

# Imported on first use, so that `mlic --help` and `mlic info` do not wait for JAX.
_HOMES = {
    "Codec": "coding.codec",
    "DerivedCodec": "derived.codec",
    "estimate": "forward.estimate",
    "quantize": "forward.calls",
    "register_model": "forward.registry",
    "raster": "forward.raster",
    "load": "coding.codec",
    "register_pillow": "images.pillow",
    "ModelConfig": "model.config",
    "MEM": "model.entropy",
    "MLIC": "model.mlic",
    "EntropyModel": "model.mlic",
    "LatentCodec": "coding.latent",
    "register_transforms": "model.plugins",
    "save": "weights.store",
    "train": "training.api",
    "register_distortion": "training.distortions",
    "register_metric": "evaluation.registry",
}


def __getattr__(name: str) -> Any:
    if name == "distributions":
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "distributions", "__version__"]
