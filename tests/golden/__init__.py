"""Files that every later release must open, and the exchange of such files between environments."""

import hashlib
import json
from pathlib import Path

import numpy as np
from PIL import Image

import mlic_jax
from mlic_jax.coding import container
from mlic_jax.data.picture import Picture
from tests.helpers import coder_of, photo

HERE = Path(__file__).parent
MODELS = {"embedded": None, "small": HERE / "small.safetensors"}  # the second is the paper's architecture
CASES = {
    "low": ("embedded", Picture(photo(107, 75)), 1),
    "high": ("embedded", Picture(photo(64, 128)), 6),
    "grey_alpha_profile": ("embedded", Picture(photo(33, 50)[..., :2], b"any bytes will do"), 3.1416),
    "paper": ("small", Picture(photo(107, 75)), None),
    "two_tiles": ("small", Picture(photo(3, 2100)), None),
}


def _decoded(codec, data):
    """The pixels, and the facts that must hold exactly."""
    coder = coder_of(codec)
    y_hat, picture = coder.decode_latents(container.unpack(data)), coder.decode(data)
    digest = hashlib.sha256(y_hat.astype("<f4").tobytes()).hexdigest()
    return picture.pixels, {"y_hat": digest, "profile": picture.profile.hex()}


def write(folder, coder="lax"):
    folder.mkdir(parents=True, exist_ok=True)
    codecs, facts = {name: mlic_jax.load(path, coder=coder) for name, path in MODELS.items()}, {}
    for name, (model, picture, quality) in CASES.items():
        (folder / f"{name}.mlic").write_bytes(data := codecs[model].compress(picture, quality))
        pixels, exact = _decoded(codecs[model], data)
        Image.fromarray(pixels).save(folder / f"{name}.png")
        facts[name] = {"model": model} | exact
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


def check(folder):
    """ŷ is identical, and pixels are within ±1."""
    codecs = {name: mlic_jax.load(path) for name, path in MODELS.items()}
    files = json.loads((folder / "facts.json").read_text())
    for name, facts in files.items():
        codec, data = codecs[facts.pop("model")], (folder / f"{name}.mlic").read_bytes()
        decoded, exact = _decoded(codec, data)
        assert exact == facts, name
        pixels = np.asarray(Image.open(folder / f"{name}.png"))
        assert np.abs(decoded.astype(int) - pixels).max() <= 1, name
        assert np.isin(pixels, (0, 255)).mean() < 0.5, f"{name} is too saturated to show a difference"
    return len(files)
