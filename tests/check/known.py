"""`python -m tests.check.known` writes what `mlic check` compares with. The released golden files are only copied."""

import json
import shutil

import jax
import numpy as np
from PIL import Image

from mlic_jax.check import files, learning, suite
from mlic_jax.check.subjects import KNOWN
from tests.golden import HERE

COPIES = {"small.safetensors": "small.safetensors"} | {
    f"{name}.{ending}": f"format1/{source}.{ending}"
    for name, source in (("embedded", "low"), ("paper", "paper"))
    for ending in ("mlic", "png")
}


def released_hashes():
    facts = json.loads((HERE / "format1/facts.json").read_text())
    return {"embedded": facts["low"]["y_hat"], "paper": facts["paper"]["y_hat"]}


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
