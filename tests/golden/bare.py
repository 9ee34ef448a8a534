"""Decodes the golden pictures on every instruction set, and codes one. It needs no JAX, so it runs under an emulator.

python tests/golden/bare.py PLAN

PLAN is a file for the small model's plan. The first run traces it and writes it there, so that one needs JAX.
"""

import functools
import hashlib
import json
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from mlic_jax.bitstream import container
from mlic_jax.coding.coders import coder_for
from mlic_jax.coding.encoder import encode
from mlic_jax.coding.options import Options
from mlic_jax.engine import kernels, plan_cache
from mlic_jax.engine.plan import Plans
from mlic_jax.images.picture import Picture
from mlic_jax.weights.store import read_model

HERE = Path(__file__).parent
MODELS = {"embedded": "embedded-1", "embedded-2": "embedded-2", "small": HERE / "small.safetensors"}
PLAN = Path(sys.argv[1])

if not PLAN.exists():
    PLAN.write_bytes(plan_cache.traced(read_model(MODELS["small"]).config).to_bytes())
plan_cache.traced = lambda config: Plans.from_bytes(PLAN.read_bytes())

for path in kernels.paths():
    kernels.library = functools.cache(functools.partial(kernels.Library, path))
    coders, count = {name: coder_for(read_model(source)) for name, source in MODELS.items()}, 0
    for folder in (HERE / "format1", HERE / "format2", HERE / "format3", HERE / "embedded2"):
        for name, facts in json.loads((folder / "facts.json").read_text()).items():
            if "y_hat" in facts:
                coder, data = coders[facts["model"]], (folder / f"{name}.mlic").read_bytes()
                y_hat, pixels = coder.decode_latents(container.unpack(data)), Image.open(folder / f"{name}.png")
                assert hashlib.sha256(y_hat.astype("<f4").tobytes()).hexdigest() == facts["y_hat"], name
                assert np.abs(coder.decode(data).pixels.astype(int) - np.asarray(pixels)).max() <= 1, name
                count += 1
    image = np.asarray(Image.open(HERE / "embedded2/many_chains.png"))
    decoded = coders["embedded-2"].decode(encode(coders["embedded-2"], Picture(image), Options(quality=9))).pixels
    assert np.abs(decoded.astype(int) - image).mean() < 1.5  # quality 9 is about 45 dB
    print(f"{path.name}: {count} files decode identically")
