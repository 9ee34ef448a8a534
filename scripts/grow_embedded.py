"""Writes the weights that the second embedded model starts from: the first one's, within the larger networks.

    python scripts/grow_embedded.py OUT.safetensors

New layers and new channels start with no effect on what the first model computes.
"""

import sys

import jax
import numpy as np

import mlic_jax
from mlic_jax.training.recipes import read_config
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import flatten, nested


def widened(old: np.ndarray, shape: tuple[int, ...], halves: int) -> np.ndarray:
    """Zeros for the new channels of y. The axis that grows holds `halves` lists of them, one after the other."""
    (axis,) = (i for i in range(old.ndim) if old.shape[i] != shape[i])
    room = [(0, (new - had) // halves) for new, had in zip(shape, old.shape, strict=True)]
    return np.concatenate([np.pad(half, room) for half in np.split(old, halves, axis)], axis)


def main() -> None:
    config, first = read_config("embedded_2").model, flatten(mlic_jax.load("embedded-1").params)
    tensors = {
        name: np.array(value)
        for name, value in flatten(architecture_of(config).initial_params(jax.random.key(0))).items()
    }
    for name, value in tensors.items():
        if name in first:
            same = first[name].shape == value.shape
            tensors[name] = first[name] if same else widened(first[name], value.shape, 1 if "h_a" in name else 2)
        elif name.startswith("g_a/") and "/out/" in name:
            value[:] = 0
    mlic_jax.save(sys.argv[1], config, nested(tensors))


if __name__ == "__main__":
    main()
