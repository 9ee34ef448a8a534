"""Files that every later release must open, and the exchange of such files between environments."""

import hashlib
import json
from pathlib import Path

import numpy as np
from PIL import Image

import mlic_jax
from mlic_jax.bitstream import container
from mlic_jax.images import tags
from mlic_jax.images.picture import Picture
from tests.helpers import coder_of, photo

HERE = Path(__file__).parent
MODELS = {"embedded": "embedded-1", "embedded-2": "embedded-2", "small": HERE / "small.safetensors"}  # the paper's
CASES = {
    "low": ("embedded", Picture(photo(107, 75)), 1),
    "high": ("embedded", Picture(photo(64, 128)), 6),
    "grey_alpha_profile": ("embedded", Picture(photo(33, 50)[..., :2], b"any bytes will do"), 3.1416),
    "paper": ("small", Picture(photo(107, 75)), None),
    "two_tiles": ("small", Picture(photo(3, 2100)), None),
}
_TAGS = {name: bytes(range(1, 1 + (tag.size or 9))) for name, tag in tags.ALL.items()}
FORMAT_2 = {
    "lowest": ("embedded", Picture(photo(107, 75)), 0),
    "highest": ("embedded", Picture(photo(48, 64)), 10),
    "every_chunk": ("embedded", Picture(photo(33, 50)[..., :2], b"any bytes will do", tags=_TAGS), 7.25),
    "fixed_rate_two_tiles": ("small", Picture(photo(3, 2100), tags={"xmp": b"<x/>"}), None),
}
FORMAT_3 = {  # further chunks of version 2
    "deep_grey": ("embedded", Picture(photo(33, 50)[..., 1].astype(np.uint16) * 11 + 300, bits=12), 6),
    "grey_in_rgb": ("embedded", Picture(photo(33, 50)[..., [1, 1, 1]]), 4),
}
_MASK = np.indices((107, 75)).sum(axis=0) < 60
SECOND = {  # the trellis, and uneven steps
    "low": ("embedded-2", Picture(photo(107, 75)), 1),
    "many_chains": ("embedded-2", Picture(photo(107, 75)), 9),
    "uneven": ("embedded-2", Picture(photo(107, 75)), 4, {"tune": "perceptual", "roi": _MASK}),
    "uneven_first": ("embedded", Picture(photo(107, 75)), 4, {"tune": "perceptual", "roi": _MASK}),
}
TEXTURE = {
    "colour": ("embedded-2", Picture(photo(107, 75)), 1, {"texture": True}),
    "grey_alpha": (
        "embedded-2",
        Picture(np.dstack([photo(50, 67)[..., 1], photo(50, 67)[..., 0] | 1])),
        4,
        {"texture": True},
    ),
    "deep": ("embedded-2", Picture(photo(50, 67)[..., 1].astype(np.uint16) + 300, bits=12), 2, {"texture": True}),
}
LATENTS = {"latent": (5, 7), "latent_two_tiles": (1, 130)}  # for the small model's `LatentCodec`


def _decoded(codec, data):
    """The pixels, and the facts that must hold exactly."""
    coder = coder_of(codec)
    y_hat, picture = coder.decode_latents(container.unpack(data)), coder.decode(data)
    found = {"tags": {name: value.hex() for name, value in picture.tags.items()}} if picture.tags else {}
    return picture.pixels, {"y_hat": _digest(y_hat), "profile": picture.profile.hex()} | found


def _digest(y_hat):
    return hashlib.sha256(y_hat.astype("<f4").tobytes()).hexdigest()


def _latent_codec(codec):
    return mlic_jax.LatentCodec(codec.config, codec.params)


def write(folder, coder="lax", cases=CASES | FORMAT_2 | FORMAT_3 | TEXTURE, latents=LATENTS):
    folder.mkdir(parents=True, exist_ok=True)
    codecs, facts = {name: mlic_jax.load(path, coder=coder) for name, path in MODELS.items()}, {}
    for name, (model, picture, quality, *options) in cases.items():
        data = codecs[model].compress(picture, quality, keep_metadata=True, **dict(*options))
        (folder / f"{name}.mlic").write_bytes(data)
        pixels, exact = _decoded(codecs[model], data)
        Image.fromarray(pixels).save(folder / f"{name}.png")
        facts[name] = {"model": model} | exact
    latent_codec = _latent_codec(codecs["small"])
    for name, shape in latents.items():
        (folder / f"{name}.bin").write_bytes(
            data := latent_codec.compress(4 * np.random.default_rng(0).normal(size=(*shape, 8)))
        )
        facts[name] = {"model": "small", "latent": _digest(latent_codec.decompress(data))}
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


def check(folder):
    """ŷ is identical, and pixels are within ±1."""
    codecs = {name: mlic_jax.load(path) for name, path in MODELS.items()}
    files = json.loads((folder / "facts.json").read_text())
    for name, facts in files.items():
        codec = codecs[facts.pop("model")]
        if "latent" in facts:
            assert _digest(_latent_codec(codec).decompress((folder / f"{name}.bin").read_bytes())) == facts["latent"], (
                name
            )
            continue
        decoded, exact = _decoded(codec, (folder / f"{name}.mlic").read_bytes())
        assert exact == facts, name
        pixels = np.asarray(Image.open(folder / f"{name}.png"))
        assert np.abs(decoded.astype(int) - pixels).max() <= 1, name
        assert np.isin(pixels, (0, 255)).mean() < 0.5, f"{name} is too saturated to show a difference"
    return len(files)
