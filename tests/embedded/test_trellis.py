import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from mlic_jax import ModelConfig
from mlic_jax.bitstream import quantizers, tables, tfc
from mlic_jax.bitstream.range_coder import BuiltInCoder
from mlic_jax.embedded import trellis
from mlic_jax.engine import fixed_point

CONFIG = ModelConfig(channels=8, trellis=9.3, residual_prediction=False, distribution="logistic")


def choose(offsets, scales, wide, config=CONFIG):
    indexes = np.where(wide, tables.WIDE_INDEX, 0).astype(np.uint8)
    return quantizers.Trellis(config).choose(offsets, fixed_point.to_fixed(scales), indexes) / 2


def cost(values, offsets, scales):
    law = stats.logistic(scale=scales / 2.5)
    return -np.log2(law.sf(abs(values) - 0.5) - law.sf(abs(values) + 0.5)) + 9.3 * (offsets - values) ** 2


def source(count, seed=0, lowest=0.11):
    random = np.random.default_rng(seed)
    scales = np.exp(random.uniform(np.log(lowest), np.log(6), count)).astype(np.float32)
    return (random.logistic(size=count) * scales / 2.5).astype(np.float32), scales


def test_the_search_finds_the_cheapest_path():
    for seed in range(6):
        offsets, scales = source(6, seed, lowest=1)

        def path(steps, state=0, offsets=offsets):
            for step, offset in zip(steps, offsets, strict=True):
                whole = int(np.floor(offset - state % 2 / 2)) + step
                yield whole + state % 2 / 2
                state = trellis.NEXT[state, whole % 2]

        paths = np.array([list(path(steps)) for steps in itertools.product(range(-1, 3), repeat=6)])
        found = choose(offsets, scales, np.ones(6, bool))
        assert cost(found, offsets, scales).sum() == pytest.approx(cost(paths, offsets, scales).sum(axis=1).min())


def test_it_gains_about_a_decibel_over_rounding():
    offsets, scales = source(20_000, lowest=2)
    found = choose(offsets, scales, scales > 0)
    saved = np.mean(cost(np.rint(offsets), offsets, scales) - cost(found, offsets, scales))
    assert 0.9 < 6.02 * saved < 1.53  # no quantiser gains more


@pytest.mark.parametrize("distribution", ["logistic", "normal"])
def test_the_kernel_chooses_as_the_model_does(distribution):
    offsets, scales = source(9000)
    inputs = offsets, fixed_point.to_float(fixed_point.to_fixed(scales)), scales >= trellis.WIDE
    in_jax = jax.jit(trellis.Trellis(distribution, CONFIG.trellis, CONFIG.slices).choose)(*inputs)
    np.testing.assert_array_equal(in_jax, choose(*inputs, dataclasses.replace(CONFIG, distribution=distribution)))


@pytest.mark.parametrize("count", [1, 2, 255, 256, 257, 512, 3000])
@pytest.mark.parametrize("lowest", [0.11, 1])
def test_a_pass_is_read_back_and_costs_its_estimate(count, lowest, small_codec):
    offsets, scales = source(count, count, lowest)
    offsets[count // 2] = -900  # past every table
    indexes = tables.scale_indexes(fixed_point.to_fixed(scales))
    assert ((indexes >= tables.WIDE_INDEX) == (scales >= trellis.WIDE)).mean() > 0.999
    values = choose(offsets, scales, indexes >= tables.WIDE_INDEX)
    coder = BuiltInCoder(tables.model_tables("logistic", small_codec.params["prior"], trellis=True))
    order, half_steps = quantizers.Trellis(CONFIG), (2 * values).astype(np.int32)
    stream = coder.encode(*order.symbols(indexes, half_steps))
    np.testing.assert_array_equal(order.read(coder.reader(stream), indexes), half_steps)
    by_the_page = tfc.Reader(coder.reader(stream))  # which follows docs/format.md in NumPy
    np.testing.assert_array_equal(order.read(by_the_page, indexes), half_steps)
    usual = abs(values) < 800
    estimate = cost(values[usual], values[usual], scales[usual]).sum() / 8
    assert abs(len(stream) - 6 - estimate) < 0.003 * estimate + 3  # 6 for the escape and the narrowest table
