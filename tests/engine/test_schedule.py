"""Arenas and halos: no two live buffers overlap, and a piece sees all that it needs."""

import numpy as np
import pytest

from mlic_jax.bitstream import container
from mlic_jax.coding import mlic
from mlic_jax.engine import boxes, kernels, schedule
from mlic_jax.engine.kernels.views import Buffer, View
from tests.helpers import coder_of, photo


@pytest.mark.parametrize("seed", range(5))
def test_a_schedule_reuses_memory_and_overwrites_nothing_that_is_still_needed(seed):
    random = np.random.default_rng(seed)
    arrays, calls = [np.arange(100, dtype="f4")], []
    views = [View.dense(Buffer(100, arrays[0].dtype), 1, 1, 100)]
    for _ in range(40):  # each is half the start of one earlier array, less the start of the last
        source = random.integers(max(len(arrays) - 6, 0), len(arrays))
        n = min(len(arrays[source]), len(arrays[-1])) - random.integers(2)
        arrays.append(arrays[source][:n] / 2 - arrays[-1][:n])
        out = View.dense(Buffer(n, arrays[0].dtype), 1, 1, n)
        links = ("float_div", int(np.float32(2).view("i4"))), ("float_sub", views[-1].channel_range(0, n))
        calls.append(("map", [views[source].channel_range(0, n), out._replace(links=links)]))
        views.append(out)
    made = schedule.Schedule(calls, views[0], views[-1])
    np.testing.assert_array_equal(made.run(lambda x: np.copyto(x, arrays[0]), np.copy).ravel(), arrays[-1])
    assert made.arena_bytes < sum(each.nbytes for each in arrays) / 3


def test_a_schedule_is_checked_as_it_is_made_and_never_as_it_runs(codec, monkeypatch):
    x, out = (View.dense(Buffer(n, np.dtype("f4")), 1, 1, n) for n in (5, 6))
    with pytest.raises(ValueError, match="argument 2 of map"):
        schedule.Schedule([("map", [x, out])], x, out)
    runner, image = coder_of(codec).runner, photo(40, 50)
    first = runner.analyse(image, 4)
    monkeypatch.delattr(kernels.Call, "checked")
    np.testing.assert_array_equal(runner.analyse(image, 4), first)


@pytest.mark.parametrize("which", ["small_codec", "codec"])
def test_no_cell_past_the_halo_changes_a_result(which, request):
    runner = coder_of(request.getfixturevalue(which)).runner
    halo = runner.halo("g_s")
    y_hat = np.random.default_rng(0).normal(size=(1, 2 * halo + 3, runner.config.latent_channels)).astype("f4")
    changed = y_hat.copy()
    changed[0, halo + 1] += 20
    gaps = np.abs(runner.unclipped(changed, 4) - runner.unclipped(y_hat, 4)).reshape(16, -1, 16 * 3).max(axis=(0, 2))
    assert max(gaps[0], gaps[-1]) < 1e-5 * gaps.max()


@pytest.mark.parametrize("options", [{}, {"tune": "perceptual"}], ids=["plain", "uneven"])
def test_a_picture_that_is_decoded_in_bands_equals_the_whole(options, codec, monkeypatch):
    monkeypatch.setattr(boxes, "TILE", 4)  # less than the halo, so a band waits for more than one row of tiles
    data = codec.compress(photo(16 * 19 - 3, 16 * 7 - 5), **options)
    assert len(container.unpack(data).tiles) == 10
    in_bands = codec.decompress(data).astype(int)
    monkeypatch.setattr(mlic, "_TILES_AT_ONCE", 10)
    gaps = np.abs(in_bands - codec.decompress(data))
    assert gaps.max() <= 1 and gaps.mean() < 1e-3


def test_y_has_the_same_bits_tile_by_tile(codec):
    runner, image = coder_of(codec).runner, photo(20, 2070)
    tiles = [runner.analyse(image, 4, tile) for tile in boxes.tiles(2, 130)]
    np.testing.assert_array_equal(np.concatenate(tiles, axis=1), runner.analyse(image, 4))
    assert [tile.shape[1] for tile in tiles] == [68, 62]
