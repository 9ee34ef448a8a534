"""`python -m tests.check.known` writes what `mlic check` compares with. The released golden files are only copied."""

import json
import shutil

import jax
import numpy as np
from PIL import Image

from mlic_jax.check import files, learning, suite
from mlic_jax.check.subjects import KNOWN
from tests.golden import HERE

SOURCES = {"embedded": ("embedded2", "many_chains"), "paper": ("format1", "paper")}
COPIES = {"small.safetensors": "small.safetensors", "portrait.png": "format1/low.png"} | {
    f"{name}.{ending}": f"{folder}/{file}.{ending}"
    for name, (folder, file) in SOURCES.items()
    for ending in ("mlic", "png")
}


def released_hashes():
    return {
        name: json.loads((HERE / folder / "facts.json").read_text())[file]["y_hat"]
        for name, (folder, file) in SOURCES.items()
    }


def write():
    for name, source in COPIES.items():
        shutil.copyfile(HERE / source, KNOWN / name)
    coder, device = files.coder("derived", None), jax.devices()[0]
    (KNOWN / "derived.bin").write_bytes(data := coder.encode(files.original("derived")))
    y_hat, pixels = coder.decode(data)
    Image.fromarray(pixels).save(KNOWN / "derived.png")
    (KNOWN / "y_hat.json").write_text(json.dumps(released_hashes() | {"derived": y_hat}, indent=1) + "\n")
    for name in ("paper", "derived"):
        np.savez(KNOWN / f"{name}_forward", **learning.sample(learning.forward_values(name, "float32", device)))
        np.savez(KNOWN / f"{name}_gradient", **learning.sample(learning.gradient_values(name, "float32", (device,))))


if __name__ == "__main__":
    with suite.afresh():
        write()
