"""Golden files of the derived codec. The forward passes here are part of them, so they must not change.

Weights are whole numbers from a hash, and not random draws, so that no library's generator is involved.
"""

import dataclasses
import functools
import hashlib
import json
import zlib

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

import mlic_jax
from mlic_jax import distributions as d
from mlic_jax.forward.parts import MLICPlusPlus
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.configs import as_config, from_table
from tests.derived.models import Raster, random_graph
from tests.helpers import ROOT, photo

_NHWC = ("NHWC", "HWIO", "NHWC")
_FUNCTIONS = "exp expm1 tanh sin cos tan arcsin arccos arctan sinh cosh arcsinh arctanh cbrt log1p"


def hashed(name, *shape):
    """From -1 to 1."""
    stream = hashlib.shake_128(name.encode()).digest(2 * int(np.prod(shape)))
    return (np.frombuffer(stream, "<i2").reshape(shape) / 2**15).astype("f4")


def weights_like(shapes):
    def draw(path, like):
        name, value = path[-1].key, hashed("/".join(key.key for key in path), *like.shape)
        if name == "kernel":
            return value * np.float32(np.sqrt(3 / np.prod(like.shape[:-1])))
        return value / np.float32(4) + np.float32((name == "scale") - 0.75 * name.startswith("matrix"))

    return jax.tree_util.tree_map_with_path(draw, shapes)


@dataclasses.dataclass
class Gumbel:
    mean: jax.Array

    def cdf(self, x):
        return jnp.exp(-jnp.exp((self.mean - x) / 3))


def every_law(weights, x, code):
    parts, w = [code(x[:, 0], d.Factorized(8).bind(weights["prior"]))], weights["w"]
    laws = [
        lambda t: d.Normal(t, 3 + abs(t)),
        lambda t: d.GeneralizedNormal(t, 4.0, 1 + abs(w[0])),
        lambda t: d.Mixture(w[0, :3], d.Logistic(t[..., None] * w[1, :3], 2 + w[2, :3])),
        Gumbel,
        lambda t: d.Laplace(t, 0.05),  # so these are escaped
    ]
    for row, law in enumerate(laws, 1):
        parts.append(code(x[:, row], law(parts[-1] @ w / 4)))
    return jnp.stack(parts, axis=1)


def every_function(w, x, code):
    t = code(x[:, :1], d.Normal(0, 4)).mT * w / 13
    means = [getattr(jnp, name)(t) for name in _FUNCTIONS.split()] + [jnp.log(2 + t), jnp.arccosh(2 + t), (2 + t) ** t]
    means += [jax.lax.erf(t), jax.lax.erfc(t), jax.lax.lgamma(2 + t), jax.lax.igamma(4 + 3 * t, 4 - 3 * t)]
    return code(jnp.zeros((1, len(means), 8, 8)), d.Normal(jnp.stack(means, axis=1), 1))


def indexes(w, x, code):
    first = code((x[:, :3] + 6).astype(jnp.int32), d.Categorical(w.reshape(-1)[:12]))
    return first, code(abs(x[:, 3:]).astype(jnp.int32), d.Categorical(w[first % 8] * 2))


def narrow(w, x, code):
    """The last term of each sum lifts it just past a tie between two bfloat16s, by less than a float32 shows."""
    first = code(x[:, :3], d.Normal(0, 4))
    terms = jnp.stack([jnp.ones_like(first), jnp.full_like(first, 2**-8), jnp.sign(first) * 2**-15], -1)
    mean = terms.astype(jnp.bfloat16) @ jnp.array([1, 1, 2**-15], jnp.bfloat16)
    return code(x[:, 3:], d.Normal(mean.astype(jnp.float32), 3 + w[0]))


def next_frame(weights, x, code, last):
    guess = last + jnp.tanh(jax.lax.conv_general_dilated(last, weights, (1, 1), "SAME", None, None, _NHWC)) / 4
    return guess + code(16 * (x - guess), d.Laplace(0, 2 + abs(guess))) / 16


def clip():
    """A photo that slides by."""
    whole = photo(24, 32) / np.float32(255)
    return [whole[i : i + 16, i : i + 16] for i in range(8)]


def _play(codec, files):
    """Each frame in turn. `files(i, last)` gives a frame's bytes."""
    last, frames = np.zeros((1, 16, 16, 3), "f4"), []
    for i in range(len(clip())):
        frames.append(last := codec.decompress(files(i, last), given=last)[None])
    return np.stack(frames)


def _clip_codec(coder="lax"):
    return mlic_jax.DerivedCodec(next_frame, hashed("clip", 3, 3, 3, 3) / 4, coder=coder, exact_output=True)


class Rates(nn.Module):
    """λ reaches the distribution, so a file opens only with the very same λ."""

    @nn.compact
    def __call__(self, x, code, lmbda):
        gain = 100 * jnp.sqrt(lmbda)[:, None, None, None]
        y_hat = code(gain * nn.Conv(4, (8, 8), 8)(x - 0.5), d.Normal(gain / 50, gain / 3))
        return nn.Dense(3)(y_hat / gain).repeat(8, 1).repeat(8, 2) / 2 + 0.5


class Tiled(nn.Module):
    """Stock layers, in tiles."""

    @nn.compact
    def __call__(self, x, code):
        y = 12 * nn.Conv(4, (16, 16), 16)(x - 0.5)
        z_hat = code(nn.Conv(2, (3, 3), 2)(y), d.Factorized(2))
        t = nn.Conv(8, (3, 3), feature_group_count=8)(nn.ConvTranspose(8, (3, 3), (2, 2))(z_hat))
        t = nn.MultiHeadAttention(2)(nn.LayerNorm()(t)) + nn.gelu(t)
        y_hat = code(y, d.Normal(t[..., :4], 1 + nn.softplus(t[..., 4:])))
        return nn.Dense(3)(y_hat).repeat(16, 1).repeat(16, 2) / 24 + 0.5


mlic_jax.register_model("golden", Tiled, multiple=32, tile=128)
mlic_jax.register_model("golden rates", Rates, multiple=8)
PICTURES = {  # registered models, which get `weights_like`; a picture; and a quality
    "tiled": (Tiled(), photo(130, 140), None),
    "rates": (from_table({"name": "golden rates", "lambdas": [0.0018, 0.0483]}), photo(40, 56), 3.1416),
}


@functools.cache
def _signals():
    """Each case's forward pass, its weights and its x. All that they return is reproducible, or within a tolerance."""
    rows, w, small = 6 * hashed("x", 6, 8), hashed("w", 8, 8), mlic_jax.load(ROOT / "tests/golden/small.safetensors")
    prior = weights_like(jax.eval_shape(lambda: d.Factorized(8).init(jax.random.key(0))))
    y = 5 * hashed("y", 5, 9, 2)
    raster = weights_like(jax.eval_shape(lambda: Raster().init(jax.random.key(0), y[None], mlic_jax.quantize)))
    return {
        "every_law": (every_law, {"prior": prior, "w": w}, rows),
        "every_function": (every_function, w, rows),
        "indexes": (lambda *a: jnp.concatenate(indexes(*a), 1), w, rows),
        "narrow": (narrow, w, rows),
        "narrow_rounded_once": (narrow, w, rows),  # in format4, as the third release wrote it with ml_dtypes 0.7
        "raster": (Raster().apply, raster, y),
        "parts": (MLICPlusPlus(small.config).apply, {"params": small.params}, photo(48, 48) / np.float32(255)),
        **{f"graph_{seed}": (lambda *a, seed=seed: random_graph(seed)(*a)[0], w / 2, rows) for seed in range(6)},
    }


@functools.cache
def _codec(model, coder="lax"):
    return mlic_jax.Codec(model, weights_like(architecture_of(as_config(model)).param_shapes()), coder=coder)


@functools.cache
def _signal_codec(name):
    return mlic_jax.DerivedCodec(*_signals()[name][:2])


def _digest(x):
    return zlib.crc32(x.astype("<f4").tobytes())


def write(folder, coder="lax"):
    folder.mkdir(parents=True, exist_ok=True)
    facts = {}
    for name, (forward, weights, x) in _signals().items():
        codec = mlic_jax.DerivedCodec(forward, weights, coder=coder)
        (folder / f"{name}.bin").write_bytes(data := codec.compress(x))
        facts[name] = None if name == "parts" else _digest(codec.decompress(data))  # that one's g_s is float
    codec = _clip_codec(coder)

    def written(i, last):
        (folder / f"clip_{i}.bin").write_bytes(data := codec.compress(clip()[i], given=last))
        return data

    facts["clip"] = _digest(_play(codec, written))
    for name, (model, image, quality) in PICTURES.items():
        (folder / f"{name}.mlic").write_bytes(data := _codec(model, coder).compress(image, quality))
        Image.fromarray(_codec(model).decompress(data)).save(folder / f"{name}.png")
    (folder / "derived.json").write_text(json.dumps(facts, indent=1) + "\n")


def check(folder):
    """Every file passes its check on the coded values, which are as they were. Pixels are within ±1."""
    facts = json.loads((folder / "derived.json").read_text())
    for name, digest in facts.items():
        if name == "clip":
            decoded = _play(_clip_codec(), lambda i, _: (folder / f"clip_{i}.bin").read_bytes())
        else:
            decoded = _signal_codec(name).decompress((folder / f"{name}.bin").read_bytes())
        assert digest in (None, _digest(decoded)), name
    pictures = [name for name in PICTURES if (folder / f"{name}.mlic").exists()]
    for name in pictures:
        decoded = _codec(PICTURES[name][0]).decompress((folder / f"{name}.mlic").read_bytes())
        pixels = np.asarray(Image.open(folder / f"{name}.png"))
        assert np.abs(decoded.astype(int) - pixels).max() <= 1 and np.isin(pixels, (0, 255)).mean() < 0.5, name
    return len(facts) + len(pictures)
