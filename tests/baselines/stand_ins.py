"""Seeded weights under PyTorch's names, with NumPy alone.

Each `tensors/MODEL.tsv` lists a state dictionary of that model's own code: HPCM's at full size, with the centres and
amplitudes that keep each layer in range, and CompressAI 1.2.8's at a small width.
"""

import zlib
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
_SIZES = {"channels": 4, "latent_channels": 6}
TINY = {  # each model's fields. Golden files depend on these
    **dict.fromkeys(("bmshj2018-factorized", "bmshj2018-hyperprior", "mbt2018-mean", "mbt2018"), _SIZES),
    **{name: {"channels": 4} for name in ("cheng2020-anchor", "cheng2020-attn")},
    "elic2022": {"channels": 4, "groups": (2, 4), "channel_widths": (4, 4)},
    **{name: {"widths": (4, 4, 4), "channels": 4, "latent_channels": 32} for name in ("hpcm-base", "hpcm-large")},
}


def noise(name, shape):
    """Uniform in ±1. RandomState's stream is frozen across NumPy's releases."""
    return np.random.RandomState(zlib.crc32(name.encode())).uniform(-1, 1, tuple(shape)).astype(np.float32)


def state_dict(model):
    """A row's centre is for the first half of the tensor, which holds the scales, if it is a bias of 640."""
    state = {}
    for line in (HERE / "tensors" / f"{model}.tsv").read_text().splitlines():
        name, shape, centre, amplitude = line.split("\t")
        state[name] = values = noise(name, map(int, shape.split("x"))) * np.float32(amplitude)
        values[: 320 if values.shape == (640,) else None] += np.float32(centre)
    return state
