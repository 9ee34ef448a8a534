"""A plugin for `mlic eval --metric butteraugli`. It needs `butteraugli_main`, from Debian's libjxl-devtools."""

import math
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import mlic_jax


def butteraugli(original: np.ndarray, decoded: np.ndarray) -> float:
    """The 3-norm of the distances, in dB, so that higher is better."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "original.png"), Path(folder, "decoded.png")]
        for path, pixels in zip(paths, (original, decoded), strict=True):
            Image.fromarray(pixels).save(path, compress_level=0)
        printed = subprocess.run(["butteraugli_main", *paths, "--pnorm", "3"], capture_output=True, check=True).stdout
    return -20 * math.log10(max(float(printed.split()[-1]), 1e-3))


mlic_jax.register_metric("butteraugli", butteraugli)
