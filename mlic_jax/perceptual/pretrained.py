"""The trained numbers: VGG-16's are fetched, and LPIPS's and DISTS's lie beside this file (see NOTICE)."""

import functools
import hashlib
import importlib.util
from pathlib import Path
from typing import Any

import jax
import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import load_file

from mlic_jax.errors import MlicError, first_line
from mlic_jax.storage import hub
from mlic_jax.storage.files import cache_folder

Weights = dict[str, Any]
REPOSITORY = "timm/vgg16.tv_in1k"
REVISION = "b8d8aa2dd860af9233c8c67385a8097fd6c35d3f"
_URL = f"https://huggingface.co/{REPOSITORY}/resolve/{REVISION}/model.safetensors"
_STAGES = ((0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28))  # the convolutions' places in `features`
_SHA256 = "40acdda7c6b05249f81637b2571671ce938507c5f986db17af374cf62a2f42a6"  # of their tensors, in that order


def weights() -> Weights:
    """Returns the pytree that `lpips`, `dists` and `wasserstein` take as `weights`, on the default device.

    The first call downloads VGG-16 (553 MB) into Hugging Face's cache. On a machine with no network, put that file
    where the error says.
    """
    return jax.device_put(_on_host())


@functools.cache
def _on_host() -> Weights:
    heads = load_file(Path(__file__).with_name("lpips.safetensors"))
    return {
        "vgg": _read_vgg(_find_vgg()),
        "lpips": [heads[f"lin{stage}"] for stage in range(len(_STAGES))],
        "dists": load_file(Path(__file__).with_name("dists.safetensors")),
    }


def _find_vgg() -> Path:
    by_hand = cache_folder() / "vgg16.tv_in1k.safetensors"
    if by_hand.exists():
        return by_hand
    advice = f"download {_URL} and save it as {by_hand}"
    if not importlib.util.find_spec("huggingface_hub"):
        raise MlicError(f"VGG-16's weights are needed: pip install 'mlic-jax[perceptual]', or {advice}")
    try:
        return hub.fetch(f"{hub.PREFIX}{REPOSITORY}@{REVISION}/model.safetensors").resolve()
    except MlicError as error:
        raise MlicError(f"cannot fetch VGG-16's weights: {error}; {advice}") from None


def _read_vgg(path: Path) -> list[list[dict[str, np.ndarray]]]:
    """Returns the layers of each stage, with HWIO kernels."""
    digest = hashlib.sha256()

    def layer(file: Any, place: int) -> dict[str, np.ndarray]:
        kernel = file.get_tensor(f"features.{place}.weight")
        bias = file.get_tensor(f"features.{place}.bias")
        digest.update(kernel)
        digest.update(bias)
        return {"kernel": kernel.T.swapaxes(0, 1).copy(), "bias": bias}

    advice = f"delete it, or replace it with {_URL}"
    try:
        with safe_open(path, "np") as file:
            stages = [[layer(file, place) for place in stage] for stage in _STAGES]
    except (OSError, SafetensorError) as error:
        raise MlicError(f"cannot read VGG-16's weights from {path} ({first_line(error)}); {advice}") from None
    if digest.hexdigest() != _SHA256:
        raise MlicError(f"{path} holds other weights than those of {REPOSITORY}; {advice}")
    return stages
