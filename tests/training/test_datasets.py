"""`mlic_jax.train` on a sequence of arrays."""

import itertools
import subprocess

import grain
import jax
import numpy as np
import pytest
import scipy.stats

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.cli import main
from mlic_jax.data.datasets import Dataset
from mlic_jax.weights.tensors import same
from tests.helpers import ROOT, cluster_of_two, command, environment, photo, saved, with_devices
from tests.training.models import PLAIN, logged
from tests.training.signals import SETTINGS, frames


def train(folder, data, name="run", validation=None, **settings):
    mlic_jax.train("mlicpp", data, folder / name, validation=validation, settings=SETTINGS | settings)
    return logged(folder, name)


def losses(lines):
    return [line["loss"] for line in lines if "loss" in line]


def drawn_at(length, count):
    """The indexes of a run's first examples."""
    numbered = Dataset(np.arange(length, dtype="f4")[:, None], "data")
    return next(numbered.batches(0, 0, count, slice(None), 1))["image"][:, 0].astype(int).tolist()


@pytest.mark.parametrize("shape, positions", [((40,), 40), ((10, 4), 10), ((2, 3, 5, 7), 30)])
def test_rates_are_for_each_position_and_floats_are_passed_as_they_are(shape, positions, random, tmp_path):
    held_out = random.normal(3, 1, (4, *shape))
    last = train(tmp_path, random.normal(3, 1, (6, *shape)), validation=held_out, steps=1, learning_rate=1e-9)[-1]
    symbols = np.round(8 * held_out)
    bits = -np.log2(scipy.stats.logistic.sf(symbols - 0.5, scale=4) - scipy.stats.logistic.sf(symbols + 0.5, scale=4))
    bpp, error = bits.sum() / 4 / positions, np.square(symbols / 8 - held_out).mean()
    assert last["validation_bpp"] == pytest.approx(bpp, rel=1e-4)
    assert last["validation_loss"] == pytest.approx(bpp + 0.025 * 255**2 * error, rel=1e-3)
    assert last["validation_mean"] == pytest.approx(held_out.mean(), rel=1e-4)


def test_bytes_are_scaled_and_other_numbers_keep_their_kind():
    given = {"last": np.full(2, 51, "u1"), "label": 7, "mask": np.array([True]), "weight": 0.5}
    x, given = Dataset([{"x": np.full((1, 2), 255, "u1"), "given": given}], "data")[0]
    assert x.dtype == "f4" and (x == 1).all() and given["last"].tolist() == [np.float32(0.2)] * 2
    assert [given[key].dtype for key in ("label", "mask", "weight")] == ["i4", bool, "f4"]


def test_example_n_depends_on_the_seed_and_n_alone():
    dataset = Dataset(grain.MapDataset.range(10).map(lambda i: np.full(1, i, "f4")), "data")

    def taken(seed, start, share, threads):
        batches = itertools.islice(dataset.batches(seed, start, 4, share, threads), 5 - start // 4)
        return np.stack([batch["image"][:, 0] for batch in batches])

    whole = taken(1, 0, slice(None), 1)
    assert sorted(whole.ravel()[:10]) == sorted(whole.ravel()[10:]) == list(range(10))
    assert (taken(1, 8, slice(2, 4), 3) == whole[2:, 2:]).all() and (taken(2, 0, slice(None), 1) != whole).any()
    endless = Dataset(grain.MapDataset.range(3).repeat().random_map(lambda _, r: r.random(2), seed=0), "data")
    assert len(np.unique(next(endless.batches(0, 0, 8, slice(None), 1))["image"])) == 16


@pytest.mark.slow
def test_a_run_with_given_resumes_exactly_and_its_weights_code_at_their_estimate(tmp_path, capsys):
    unbroken = train(tmp_path, frames(), "whole", accumulate=2)
    train(tmp_path, frames(), steps=3, accumulate=2)
    assert losses(train(tmp_path, grain.MapDataset.source(frames()), accumulate=2)) == losses(unbroken)
    assert "changed" not in capsys.readouterr().err
    module, variables = mlic_jax.read_weights(tmp_path / "run")
    assert same(variables, mlic_jax.read_weights(tmp_path / "whole")[1]) and variables["params"]["scale"].max() < 1

    example = frames(1, (8, 8, 8, 5))[0]
    given = {"last": example["given"]["last"][None].astype("f4"), "sign": np.int32([-1])}
    x_hat, bits = mlic_jax.estimate(module.apply, variables, example["x"][None], given=given)
    data, output = mlic_jax.DerivedCodec(module.apply, variables).compress(
        example["x"], given=given, return_output=True
    )
    assert len(data) - 34 == pytest.approx(float(bits[0]) / 8, rel=0.005) and np.allclose(output, x_hat[0], atol=1e-5)

    with pytest.raises(MlicError, match=r"trained on.*\(3, 4, 6, 5\).*\(3, 4, 7, 5\)"):
        train(tmp_path, frames(shape=(3, 4, 7, 5)), steps=7)
    train(tmp_path, frames(11), steps=7)
    assert "the data changed" in capsys.readouterr().err

    last = np.random.default_rng(0).integers(0, 256, (1, *example["x"].shape), "u1")
    bytes_given, floats_given = (given | {"last": each} for each in (last, last / np.float32(255)))
    costs = [
        mlic_jax.estimate(module.apply, variables, example["x"][None], given=g)[1] for g in (bytes_given, floats_given)
    ]
    np.testing.assert_allclose(*costs, rtol=1e-4)
    mlic_jax.save(tmp_path / "again.safetensors", module, variables)
    assert same(mlic_jax.read_weights(tmp_path / "again.safetensors")[1], variables)

    (tmp_path / "a.png").write_bytes(saved(photo(16, 16)))
    for line in (
        f"compress {tmp_path}/a.png",
        f"eval --dataset {tmp_path}",
        f"eval --estimate --dataset {tmp_path}",
        "complexity",
    ):
        assert main([*line.split(), "--model", str(tmp_path / "run")]) == 1
        assert "'signal' is not for pictures" in capsys.readouterr().err, line
    with pytest.raises(MlicError, match=r"not for pictures.*read_weights"):
        mlic_jax.load(tmp_path / "run")
    assert main(["export", str(tmp_path / "run"), "-o", str(tmp_path / "m.safetensors")]) == 0
    assert same(*(mlic_jax.read_weights(tmp_path / name)[1] for name in ("run", "m.safetensors")))


@pytest.mark.slow
def test_a_model_that_is_trained_on_a_dataset_of_pictures_is_for_pictures(tmp_path):
    mlic_jax.train("mlicpp", [photo(8, 8), photo(16, 8)[8:]], tmp_path, settings=PLAIN)
    codec = mlic_jax.load(tmp_path)
    with pytest.raises(MlicError, match=r"a run on arrays of shape \(8, 8, 3\), and these are .*\(12, 8, 3\)"):
        mlic_jax.train("mlicpp", [photo(12, 8)], tmp_path, settings=PLAIN | {"crop": 0, "steps": 3})
    assert codec.decompress(codec.compress(photo(9, 13))).shape == (9, 13, 3)


@pytest.mark.parametrize(
    "bad, complaint",
    [
        (np.zeros((2, 4)), r"shape \(2, 4\), and example 0 has \(2, 3\)"),
        (np.full((2, 3), np.nan), "NaN"),
        (np.full((2, 3), 1e300), "infinite"),
        (np.zeros((2, 3), "i2"), "int16, and must be uint8 or float"),
        ({"x": np.zeros((2, 3)), "given": 1}, r"`given` is int32\[\], and that of example 0 is None"),
        ({"x": np.zeros((2, 3)), "given": "text"}, "not real numbers"),
        ({"image": np.zeros((2, 3))}, r"keys \['image'\]"),
        ((np.zeros((2, 3)), 1), "a tuple"),
        (None, "filter"),
        (KeyError("gone"), "raised KeyError: 'gone'"),
    ],
)
def test_a_bad_example_is_named_by_its_index(bad, complaint):
    def example(index):
        if index == 5 and isinstance(bad, Exception):
            raise bad
        return bad if index == 5 else np.zeros((2, 3))

    class Examples:
        __len__, __getitem__ = lambda _: 8, lambda _, index: example(index)

    with pytest.raises(MlicError, match=f"^example 5 of data cannot be used: .*{complaint}"):
        next(Dataset(Examples(), "data").batches(0, 0, 8, slice(None), 2))


@pytest.mark.slow
def test_a_bad_example_stops_the_run_with_its_steps_saved(tmp_path):
    unbroken = train(tmp_path, data := frames(200), "whole", steps=20)
    index = next(i for i in drawn_at(200, 80)[60:] if i % 7)  # the fingerprint reads every seventh
    with pytest.raises(MlicError, match=f"example {index} of data.*resumes"):
        train(tmp_path, [*data[:index], None, *data[index + 1 :]], steps=20)
    assert 10 < max(int(path.name) for path in (tmp_path / "run/checkpoints").iterdir()) <= 15
    assert losses(train(tmp_path, data, steps=20)) == losses(unbroken)


def test_what_cannot_work_is_refused_before_anything_is_written(tmp_path):
    plain = [np.zeros((4, 2))]
    cases = {
        "random access": {"data": iter(plain)},
        "no examples": {"data": []},
        "flips would have no effect": {"data": plain, "flips": True},
        "crop would have no effect": {"data": plain, "crop": 64},
        r"ms-ssim takes arrays \[height": {"data": plain, "distortion": "ms-ssim"},
        "both be datasets": {"data": plain, "validation": tmp_path},
        r"validation has arrays of shape \(4, 3\)": {"data": plain, "validation": [np.zeros((4, 3))]},
        r"turned \(1, 4, 4, 2\) into \(1, 4, 4, 3\)": {"data": [np.zeros((4, 4, 2))], "model.name": "plain"},
        r"fails on arrays of shape \(4, 2\)": {"data": plain, "model.name": "plain"},
        "unknown key 'example'": {"data": plain, "example": 1},
    }
    for complaint, arguments in cases.items():
        with pytest.raises(MlicError, match=complaint):
            train(tmp_path, **arguments)
    with pytest.raises(MlicError, match=r"MLIC\+\+ takes pictures"):
        mlic_jax.train("mlicpp", plain, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def on_two_hosts(workdir, bad=""):
    address = cluster_of_two()[0][0].partition("=")[2]
    hosts = [
        subprocess.Popen(
            command(ROOT / "tests/training/signals.py", workdir, address, number, bad),
            env=environment(**with_devices(2)),
            stderr=subprocess.PIPE,
        )
        for number in (0, 1)
    ]
    return [(host.communicate(timeout=200)[1].decode(), host.returncode) for host in hosts]


@pytest.mark.slow
def test_two_hosts_carry_on_one_hosts_run(tmp_path):
    unbroken = train(tmp_path, frames(), "whole")
    train(tmp_path, frames(), steps=2)
    assert [status for _, status in on_two_hosts(tmp_path / "run")] == [0, 0]
    assert losses(logged(tmp_path)) == pytest.approx(losses(unbroken), rel=1e-5)


@pytest.mark.slow
def test_one_hosts_bad_example_stops_both(tmp_path):
    index = next(i for n, i in enumerate(drawn_at(100, 100)) if n > 60 and n % 4 == 3 and i % 4)
    for said, status in on_two_hosts(tmp_path / "run", index):
        assert status == 1 and f"example {index} of data" in said
    assert jax.tree.leaves(mlic_jax.read_weights(tmp_path / "run")[1])
