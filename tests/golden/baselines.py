"""A golden file of each baseline, at a tiny width. They are apart from `derived`, as each takes a second to trace.

python -m tests.golden.baselines [--write] [MODEL ...]
"""

import argparse

import numpy as np
from PIL import Image

import mlic_jax
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.configs import from_table
from mlic_jax.weights.tensors import flatten, nested
from tests.baselines.stand_ins import TINY
from tests.golden.derived import hashed
from tests.helpers import ROOT, photo

FOLDER = ROOT / "tests/golden/format3/baselines"
_TRANSFORMS = "g_a", "g_s", "h_a"


def _codec(model):
    config, weights = from_table({"name": model} | TINY[model]), {}
    for name, like in flatten(architecture_of(config).param_shapes()).items():
        value, kind = hashed(name, *like.shape), name.split("/")[-1]
        if kind == "kernel":
            weights[name] = value * np.float32(np.sqrt(1.5 / np.prod(like.shape[:-1])))
        else:
            raised = kind in ("beta", "scales", "embedding") or (kind == "bias" and not name.startswith(_TRANSFORMS))
            weights[name] = value / np.float32(8) + np.float32(raised)  # which keeps scales above their bound
    for part, gain, shift in (("g_a", 6, 0), ("g_s", 0.25, 0.5)):  # so that symbols vary, and pixels are not clipped
        own = [name for name in weights if name.startswith(part) and name.removesuffix("/wide/bias").count("/") < 3]
        bias = max((name for name in own if name.endswith("bias")), key=lambda name: int(name.split("/")[1][7:]))
        weights[bias.replace("bias", "kernel")] *= np.float32(gain)
        weights[bias] += np.float32(shift)
    return mlic_jax.Codec(config, nested(weights))


def write(model):
    FOLDER.mkdir(exist_ok=True)
    codec = _codec(model)
    (FOLDER / f"{model}.mlic").write_bytes(data := codec.compress(photo(48, 80)))
    Image.fromarray(codec.decompress(data)).save(FOLDER / f"{model}.png")


def check(model):
    """The file passes its check on the coded values, and its pixels are within ±1."""
    decoded = _codec(model).decompress((FOLDER / f"{model}.mlic").read_bytes())
    pixels = np.asarray(Image.open(FOLDER / f"{model}.png"))
    assert np.abs(decoded.astype(int) - pixels).max() <= 1 and np.isin(pixels, (0, 255)).mean() < 0.5, model


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.golden.baselines")
    parser.add_argument("--write", action="store_true", help="for a new model: never rewrite a released file")
    parser.add_argument("models", nargs="*", default=list(TINY))
    arguments = parser.parse_args()
    for model in arguments.models:
        (write if arguments.write else check)(model)
    print(f"{FOLDER}: {len(arguments.models)} files {'written' if arguments.write else 'decode identically'}")
