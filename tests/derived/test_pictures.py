"""A registered model's qualities, efforts, map of bits and probe."""

import tracemalloc

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mlic_jax
from mlic_jax import BadFileError
from mlic_jax import distributions as d
from mlic_jax.bitstream import container
from mlic_jax.coding.registered import RegisteredCoder, exact_lambda
from mlic_jax.evaluation.scores import psnr
from mlic_jax.weights.configs import from_table
from mlic_jax.weights.tensors import Model
from tests.helpers import photo

TRACES = []


class Blocks(nn.Module):
    """Codes the means of 4×4 blocks, in steps that follow λ, and in one of several ways."""

    way: str = "plain"
    brightness: float = 1.0  # at any other, the analysis does not suit the synthesis

    @nn.compact
    def __call__(self, x, code, lmbda):
        TRACES.append(x.shape)
        gain = 150 * jnp.sqrt(lmbda)[:, None, None, None]
        y = gain * (nn.avg_pool(x, (4, 4), (4, 4)) - 0.5)
        law = d.Laplace(0.0, self.param("scale", nn.initializers.ones, ()))
        if self.way == "raster":
            y_hat = mlic_jax.raster(code, y, lambda earlier: d.Laplace(earlier[..., -3:] / 2, law.scale), size=3)
        elif self.way == "channels first":
            y_hat = code(y.transpose(0, 3, 1, 2), law).transpose(0, 2, 3, 1)
        elif self.way == "tokens":
            y_hat = code(y.reshape(len(y), -1, 3), law).reshape(y.shape)
        elif self.way == "branches":
            index = code((x.mean((1, 2, 3)) < 2).astype(int), d.Categorical(jnp.zeros(2)))
            y_hat = lax.switch(index[0], [lambda: code(-y, law), lambda: code(y, law)])
        else:
            y_hat = code(y, law)
        return self.brightness * (y_hat / gain + 0.5).repeat(4, 1).repeat(4, 2)


mlic_jax.register_model("blocks", Blocks, multiple=4, tile=128)


def model(**fields):
    return Model(from_table({"name": "blocks", "lambdas": [0.002, 0.05]} | fields), {"scale": np.float32(0.7)})


def test_a_quality_stands_for_the_nearest_float_to_its_lambda():
    for quality in (0, 1, 2.7183, 6, 10):
        assert exact_lambda((0.002, 0.05), quality) == np.float32(0.002 * 25 ** ((quality - 1) / 5))


def test_one_trace_serves_every_quality_and_target():
    codec, image = mlic_jax.Codec(*model()), photo(64, 96)
    files = [codec.compress(image, quality=1)]
    TRACES.clear()
    files += [codec.compress(image, quality=quality) for quality in (3.5, 6)]
    scores = [psnr(image, codec.decompress(data)) for data in files]
    assert scores[0] < scores[1] < scores[2] and len(files[0]) < len(files[1]) < len(files[2])
    assert 0.97 * 1.2 <= 8 * len(codec.compress(image, bpp=1.2)) / (64 * 96) <= 1.2
    assert psnr(image, codec.decompress(codec.compress(image, psnr=scores[1] - 0.3))) >= scores[1] - 0.3
    assert not TRACES
    with pytest.raises(BadFileError, match="needs model"):
        mlic_jax.Codec(*model(lambdas=[0.002, 0.06])).decompress(files[0])


@pytest.mark.parametrize(
    "way", ["plain", *(pytest.param(way, marks=pytest.mark.slow) for way in ("raster", "branches"))]
)
def test_effort_lowers_the_real_cost(way):
    codec, image = mlic_jax.Codec(*model(way=way, brightness=0.9)), photo(64, 96)

    def cost(effort):
        data = codec.compress(image, quality=1, effort=effort)
        return 8 * len(data) / (64 * 96) + 0.002 * np.square(codec.decompress(data) - image.astype(float)).mean()

    assert cost(2) < 0.95 * cost(0)


@pytest.mark.parametrize("way", ["plain", "channels first", "tokens", pytest.param("raster", marks=pytest.mark.slow)])
def test_the_map_shows_where_the_bits_went(way):
    coder, image = RegisteredCoder(model(way=way)), np.full((50, 150, 3), 128, np.uint8)  # in two tiles
    image[16:32, 112:128] = np.random.default_rng(0).choice([0, 255], (4, 4, 3)).repeat(4, 0).repeat(4, 1)
    file = container.unpack(data := mlic_jax.Codec(*coder.model).compress(image, quality=6))
    coder.decode(data, bits := np.zeros(file.cells))
    assert bits.sum() == pytest.approx(8 * sum(len(tile.stream) for tile in file.tiles), rel=0.15)
    assert np.unravel_index(bits.argmax(), bits.shape) == (1, 7) and bits.max() > 8 * np.median(bits) > 0


def test_an_edited_model_is_refused_and_a_file_with_no_probe_still_opens():
    codec = mlic_jax.Codec(*model())
    file = container.unpack(data := codec.compress(photo(16, 16)))
    with pytest.raises(BadFileError, match="code has changed"):
        mlic_jax.Codec(*model(brightness=1.01)).decompress(data)
    bare = container.pack(file._replace(chunks={"tiling": file.chunks["tiling"]}))
    assert np.array_equal(codec.decompress(bare), codec.decompress(data))


def test_a_few_bytes_that_claim_a_huge_picture_are_refused_before_it_is_allocated():
    codec = mlic_jax.Codec(*model())
    file = container.unpack(codec.compress(photo(16, 16)))._replace(width=15800, height=15800)
    for side, complaint in ((512, "not those that were encoded"), (4096, "tiles of 4096")):
        claim = file._replace(chunks=file.chunks | {"tiling": container.TILING.pack(side, side)})
        data = container.pack(claim._replace(tiles=file.tiles * len(claim.boxes)))
        tracemalloc.start()
        with pytest.raises(BadFileError, match=complaint):
            codec.decompress(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 15800 * 512 * 3
