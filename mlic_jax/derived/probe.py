"""Six bytes that tell one decoder from another, and are blind to the last bits in which machines differ.

A file names its weights, but not the code that turns coded values into the output, nor what that code closes over.
So the encoder runs that code once on a fixed input, and each file holds a few sums of the result:

    stored = probe.pack(probe.summary([synthesis(probe.pattern(shape))]))
    probe.matches(stored, probe.summary([synthesis(probe.pattern(shape))]))

docs/format.md is the specification. This file imports no JAX.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

SIZE = 6
DIFFERS = (
    "this decoder computes another output than the one that wrote the file: the model's code has changed since, "
    "or something that it closes over. Decode with them as they were"
)
_RAMP = (np.arange(256) - 127.5) / 128
_LEVELS = (2.5 * _RAMP * _RAMP * _RAMP * _RAMP * _RAMP).astype(np.float32)  # mostly small, as latents are


class Summary(NamedTuple):
    """A few sums of an output. It is small, so that a decoder can keep it."""

    sums: ndarray  # an error of e in every element moves each by about e
    deviation: float
    size: float  # the root of the mean square


def noise(shape: Sequence[int], number: int = 0) -> ndarray:
    """Returns bytes that are the same on every machine. Each `number` has its own."""
    stream = hashlib.shake_128(f"probe {number}".encode()).digest(math.prod(shape))
    return np.frombuffer(stream, np.uint8).reshape(shape)


def pattern(shape: Sequence[int], number: int = 0) -> ndarray:
    """Returns a stand-in for a latent."""
    return np.asarray(_LEVELS[noise(shape, number)])


def summary(outputs: Sequence[ndarray]) -> Summary:
    parts = (part for x in outputs for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,)))
    x: ndarray = np.concatenate([np.zeros(0, np.float32), *(part.astype(np.float32).ravel() for part in parts)])
    x = np.nan_to_num(x, nan=0, posinf=0, neginf=0).astype(np.float64) if x.size else np.zeros(1)
    signs = noise(x.shape, -1)
    sums = [8 * x.mean(), *(np.where(signs >> bit & 1, x, -x).sum() / math.sqrt(x.size) for bit in range(SIZE - 2))]
    return Summary(np.array(sums), float(x.std()), math.sqrt(x @ x / x.size))


def pack(output: Summary, narrow: bool = False) -> bytes:
    """Returns a step's exponent, then each sum in steps, modulo 256. `narrow` allows for floats of 16 bits."""
    step = max(output.deviation / 16, output.size / 32) if narrow else max(output.deviation / 512, output.size / 2**15)
    exponent = min(max(math.frexp(step)[1] - 1, -128), 127) if step else -20
    return bytes([exponent + 128, *(round(each) % 256 for each in np.ldexp(output.sums, -exponent).tolist())])


def matches(stored: bytes, output: Summary) -> bool:
    if len(stored) != SIZE:
        return False
    gaps = np.ldexp(output.sums, 128 - stored[0]) - list(stored[1:])
    return bool((np.abs((gaps + 128) % 256 - 128) <= 2).all())
