"""The float model, as an oracle for a file of one tile.

A value that lies at a tie may round either way, and every later pass follows from that. So the float model is given
the file's symbols, and each of them is checked to be a rounding of the float model's own value.
"""

import functools

import flax.linen as nn
import jax
import numpy as np
import pytest
from scipy import stats

from mlic_jax import MLIC
from mlic_jax.bitstream import container
from mlic_jax.evaluation.scores import psnr
from mlic_jax.ops import checkerboard
from tests.helpers import coder_of


def symbols_of(codec, data):
    """Each value's distance from its μ, in y's shape; and ŷ."""
    coder, file, passes = coder_of(codec), container.unpack(data), []
    quantizer = coder.entropy._quantizer
    quantizer.read = lambda *given, read=quantizer.read: passes.append(read(*given)) or passes[-1]
    y_hat = coder.decode_latents(file)
    symbols = np.zeros_like(y_hat)
    for number, half_steps in enumerate(passes):
        channels = codec.config.channels_of(number // 2)
        places = np.indices(file.cells).sum(axis=0) % 2 != number % 2  # the anchors come first
        symbols[places, channels] = half_steps.reshape(places.sum(), -1) / 2
    return symbols, y_hat


@functools.partial(jax.jit, static_argnums=0)
def _along(config, params, x, quality, symbols):
    passes = (
        checkerboard.take(symbols[..., config.channels_of(index)], half)
        for index in range(len(config.slices))
        for half in (checkerboard.ANCHORS, checkerboard.NONANCHORS)
    )

    def intercept(method, arguments, keywords, context):
        if context.module.name == "mem" and context.method_name == "__call__":
            keywords = {"rounding": lambda offsets: next(passes)}
        return method(*arguments, **keywords)

    with nn.intercept_methods(intercept):
        return MLIC(config).apply({"params": params}, x, quality=quality)


def forward_along(codec, image, data, quality=None):
    """The float model's outputs on the file's symbols; those symbols; and the file's ŷ."""
    symbols, y_hat = symbols_of(codec, data)
    out = _along(codec.config, codec.params, image[None] / np.float32(255), quality, symbols[None])
    return jax.device_get(out), symbols, y_hat


def pixels_of(out):
    return np.round(out.x_hat[0].clip(0, 1) * 255).astype("u1")


def bits_by_the_page(symbols, scales):
    """What docs/format.md charges under normal distributions. The model's own estimate knows of no escapes."""
    law, sizes = stats.norm(scale=scales.clip(0.11, 256)), np.abs(symbols)
    masses = law.sf(sizes - 0.5) - law.sf(sizes + 0.5)
    beyond = np.arange(1, 1600)[:, None, None, None]
    last = (law.sf(beyond - 0.5) - law.sf(beyond + 0.5) >= 2**-18).sum(axis=0)  # the table's last value
    escapes = -np.log2(np.maximum(2 * law.sf(last + 0.5), 2**-16)) + 2 * np.frexp(sizes - last)[1]
    return np.where(sizes > last, escapes, -np.log2(np.maximum(masses, 2**-16))).sum()


def assert_coded_as_computed(codec, image):
    """For a model that rounds, with any weights."""
    data = codec.compress(image)
    out, symbols, y_hat = forward_along(codec, image, data)
    slack = 1e-3 * max(np.abs(out.means).max(), 10)  # each layer keeps 13 bits below its largest number
    assert np.abs(out.y[0] - out.means[0] - symbols).max() < 0.5 + slack
    assert np.median(gaps := np.abs(y_hat - out.y_hat[0])) < slack / 5 and gaps.max() < 5 * slack
    size = (bits_by_the_page(symbols, out.scales[0]) + out.z_bits.sum()) / 8
    assert abs(len(data) - {1: 24, 2: 26}[data[4]] - size) <= 0.005 * size + 3
    assert psnr(image, codec.decompress(data)) == pytest.approx(psnr(image, pixels_of(out)), abs=0.01)
