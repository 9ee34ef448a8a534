"""The models that are checked, and what is known of them. `python -m tests.check.known` writes that folder."""

import functools
import hashlib
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from PIL import Image

from mlic_jax import distributions as d
from mlic_jax.forward.registry import register_model
from mlic_jax.training import mesh
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.configs import as_config
from mlic_jax.weights.store import read_embedded, read_model
from mlic_jax.weights.tensors import Model

KNOWN = Path(__file__).with_name("known")
# In these crops of 32, no latent is within 0.004 of a tie, so an accelerator's last bits round none the other way.
_CORNERS = np.array([(0, 32), (9, 8), (36, 24), (45, 0), (45, 32), (54, 24), (63, 8), (63, 40)])


class Gated(nn.Module):
    """A hyperprior and a gated checkerboard context. It uses no formula that a library might change."""

    def __call__(self, x: Array, code: Any) -> Array:
        return self.with_latent(x, code)[0]

    @nn.compact
    def with_latent(self, x: Array, code: Any) -> tuple[Array, Array]:
        y = 12 * nn.Conv(8, (8, 8), 8, name="g_a")(x - 0.5)
        z_hat = code(nn.Conv(4, (3, 3), 2, name="h_a")(y), d.Factorized(4, name="prior"))
        hyper = nn.ConvTranspose(16, (3, 3), (2, 2), name="h_s")(z_hat)
        anchors = (np.indices(y.shape[1:3]).sum(0) % 2 == 1)[..., None]
        first = code(y, d.Normal(hyper[..., :8], 2 + abs(hyper[..., 8:])), where=anchors)
        seen = nn.Conv(16, (3, 3), name="context")(jnp.concatenate([first, hyper], axis=-1))
        seen = seen * lax.logistic(nn.Dense(16, name="gate")(seen))
        second = code(y, d.Laplace(seen[..., :8], 2 + abs(seen[..., 8:])), where=~anchors)
        y_hat = first + second
        return nn.ConvTranspose(3, (8, 8), (8, 8), name="g_s")(y_hat) / 2 + 0.5, y_hat


def _hashed(path: tuple[Any, ...], like: Any) -> np.ndarray:
    """Derives a weight from its name, so that no library's random generator is involved."""
    stream = hashlib.shake_128("/".join(key.key for key in path).encode()).digest(2 * like.size)
    value, name = np.frombuffer(stream, "<i2").reshape(like.shape) / 2**15, path[-1].key
    if name == "kernel":
        return (value * np.sqrt(3 * like.shape[-1] / like.size)).astype(np.float32)
    return (value / 4 - 0.75 * name.startswith("matrix")).astype(np.float32)


@functools.cache
def model(name: str) -> Model:
    """Returns the "embedded" model, the "paper" one at a small width, or a "derived" one."""
    if name != "derived":
        return read_embedded("embedded-2") if name == "embedded" else read_model(KNOWN / "small.safetensors")
    register_model("mlic-check", Gated, multiple=16)
    config = as_config(Gated())
    return Model(config, jax.tree_util.tree_map_with_path(_hashed, architecture_of(config).param_shapes()))


def picture(name: str = "portrait") -> np.ndarray:
    """Returns what that model's golden file decodes to; or a portrait of 107×75 pixels."""
    with Image.open(KNOWN / f"{name}.png") as image:
        return np.array(image)


def batch(rows: int, crop: int) -> dict[str, np.ndarray]:
    """Returns training crops of the portrait. They repeat after eight, noise and all."""
    numbers = np.arange(rows, dtype=np.int32) % len(_CORNERS)
    whole = np.pad(picture(), ((0, crop), (0, crop), (0, 0)), "symmetric")
    images = np.stack([whole[top : top + crop, left : left + crop] for top, left in _CORNERS[numbers]])
    return mesh.with_signals({"image": images, "number": numbers, "bad_files": np.zeros(rows, np.int32)})
