"""A run that starts will fit: its batches are split, or it is refused, before the first step."""

import json
import re
import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from mlic_jax import cli
from mlic_jax import distributions as d
from mlic_jax.errors import MlicError
from mlic_jax.training import dry_run, fitting, hardware, loop, mesh
from mlic_jax.training.recipes import read_config
from mlic_jax.training.splitting import reason_not_to_split
from mlic_jax.training.starvation import Alarm, IdleClock
from mlic_jax.training.step import Hyperparameters
from tests.helpers import SMALL_SETTINGS
from tests.perceptual.narrow import narrow_weights
from tests.training.models import logged, photos, train_plain


class Wide(nn.Module):
    """Its activations dwarf its weights. `trait` adds something that a split batch would change."""

    trait: str = ""

    @nn.compact
    def __call__(self, x, code, lmbda, train=False):
        y = nn.Dense(3)(jnp.tanh(nn.Dense(256)(x)))
        if self.trait == "statistics":
            y = nn.BatchNorm(not train)(y)
        if self.trait == "mean" and train:
            y -= y.mean(0)
        self.sow("losses", "spread", y.std() if self.trait == "loss" else y.std((1, 2, 3)))
        self.sow("losses", "decay", jnp.square(self.param("extra", nn.initializers.ones, (2,))).sum())
        if self.trait == "contrast":
            self.sow("losses", "contrast", nn.logsumexp(y.mean((1, 2)) @ y.mean((1, 2)).T, axis=1))
        return code(y * 20 * jnp.sqrt(lmbda)[:, None, None, None], d.Logistic(0, 3))


class Critic(nn.Module):
    """It keeps no state."""

    sees_the_batch: bool = False

    @nn.compact
    def __call__(self, x):
        return nn.Dense(1)(x + x.std(0) if self.sees_the_batch else x)


class BatchCritic(Critic):
    sees_the_batch: bool = True


mlic_jax.register_model("wide", Wide, multiple=4)
mlic_jax.register_discriminator("critic", Critic)
mlic_jax.register_discriminator("batch critic", BatchCritic)
mlic_jax.register_distortion("relative", lambda x, x_hat: jnp.square(x - x_hat).mean((1, 2, 3)) / x.var())
WIDE = {"model.name": "wide", "steps": 4, "batch_size": 8, "crop": 8, "late_crop": 32, "late_crop_step": 2, "warmup": 0}
ACTIVATIONS = 8 * 32 * 32 * 256 * 4  # bytes, of one hidden layer at the late crop


@pytest.fixture
def memory(monkeypatch):
    """Gives the device that many bytes."""
    return lambda size: monkeypatch.setattr(hardware, "_free_memory", lambda _: int(size))


def losses(folder):
    return [line["loss"] for line in logged(folder) if "loss" in line]


def dry(capsys, *flags, status=0, **settings):
    words = [f"--set={key}={value}" for key, value in (WIDE | settings).items()]
    assert cli.main(["train", "--config=mlicpp", "--dry-run", *words, *flags]) == status
    return capsys.readouterr()


@pytest.mark.slow
def test_a_late_crop_that_does_not_fit_is_split_with_the_same_losses(tmp_path, memory, capsys):
    (whole := tmp_path / "whole").mkdir()
    train_plain(whole, **WIDE)
    assert "split" not in capsys.readouterr().err
    memory(ACTIVATIONS)
    train_plain(tmp_path, **WIDE)
    [line] = [line for line in capsys.readouterr().err.splitlines() if "split" in line]
    assert re.fullmatch(r"a step on 8 crops of 32 needs .* GB, so its batch is split into [248]", line)
    np.testing.assert_allclose(losses(tmp_path), losses(whole), rtol=1e-5)
    assert json.loads((tmp_path / "run/config.json").read_text())["accumulate"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings, reason",
    [
        ({"accumulate": 1}, "accumulate is set to 1"),
        ({"model.trait": "statistics"}, "batch statistics"),
    ],
)
def test_a_split_that_would_change_the_result_is_left_to_the_user(tmp_path, memory, settings, reason):
    memory(ACTIVATIONS)
    with pytest.raises(MlicError, match=f"8 crops of 32 needs.*{reason}.*fits with accumulate = ") as refusal:
        train_plain(tmp_path, **WIDE | settings)
    assert not (tmp_path / "run/metrics.jsonl").exists()
    train_plain(tmp_path, **WIDE | settings | {"accumulate": int(str(refusal.value).split()[-1])})
    assert len(losses(tmp_path)) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings, reason",
    [
        ({"model.trait": "mean"}, r"see each other at .*test_fitting.py"),
        ({"model.trait": "contrast"}, r"see each other at .*test_fitting.py"),
        ({"model.trait": "loss"}, "the sown loss 'spread' has no batch axis"),
        ({"distortion": "relative"}, "see each other"),
        ({"distortion": "relative", "model.name": None}, "see each other"),
        ({"adversary": {"weight": 0.1, "name": "batch critic"}}, "see each other"),
        ({"adversary": {"weight": 0.1, "name": "small"}}, "discriminator's state"),
        ({"adversary": {"weight": 0.1, "name": "critic"}}, None),
        (
            {"distortion": dict.fromkeys(("mse", "ms-ssim", "lpips", "dists", "wasserstein"), 1), "model.name": None},
            None,
        ),
        ({"model.name": "mbt2018"}, None),
    ],
)
def test_a_batch_may_be_split_only_if_each_examples_loss_is_its_own(settings, reason):
    settings = {key: value for key, value in ({"model.name": "wide"} | settings).items() if value}
    found = reason_not_to_split(read_config("mlicpp", (), settings), narrow_weights())
    assert re.search(reason, found) if reason else found is None


def test_a_containers_memory_is_the_limit_on_a_cpu(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/memory.max").write_text("max\n")
    (tmp_path / "memory.max").write_text("1000000\n")
    monkeypatch.setattr("mlic_jax.runtime.threads.control_groups", lambda: [("", tmp_path / "inner"), ("", tmp_path)])
    assert hardware.present().memory == 1e6


@pytest.mark.slow
def test_validation_is_split_and_scores_the_same_examples(tmp_path, memory, random):
    small, large = (random.random((8, side, side, 3), np.float32) for side in (4, 64))
    settings = {"model.name": "wide", "steps": 1, "batch_size": 8}
    mlic_jax.train("mlicpp", small, tmp_path / "whole", validation=large, settings=settings)
    memory(2 * ACTIVATIONS)
    compiled = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            fitting, "compile_run", lambda *a, real=fitting.compile_run: compiled.append(real(*a)) or compiled[0]
        )
        mlic_jax.train("mlicpp", small, tmp_path / "split", validation=large, settings=settings)
    assert compiled[0].validation.accumulate > 1 and not compiled[0].splits
    assert logged(tmp_path, "split")[-1] == pytest.approx(logged(tmp_path, "whole")[-1], rel=1e-5)


@pytest.mark.slow
def test_a_dry_run_reports_each_crop_that_is_reached_and_writes_nothing(tmp_path, memory, capsys, monkeypatch):
    memory(ACTIVATIONS)
    monkeypatch.setattr(dry_run, "_READING_SECONDS", 0.2)
    report = json.loads(dry(capsys, "--json", f"--data={photos(tmp_path)}", f"--workdir={tmp_path}/run").out)
    early, late = report["crops"]
    assert (early["crop"], early["accumulate"], late["crop"]) == (8, 1, 32) and late["fits"] and early["fits"]
    assert ACTIVATIONS / late["accumulate"] < 1e9 * late["gb"] < ACTIVATIONS
    assert report["pictures"] == 1 and late["pictures_per_second"] > 0 and not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_dry_run_that_cannot_fit_prints_its_table_and_fails(memory, capsys):
    assert "crop 32" not in dry(capsys, steps=2).out
    memory(ACTIVATIONS / 10)
    printed = dry(capsys, status=1)
    assert re.search(r"crop 32 .* 8 +no ", printed.out) and "one at a time" in printed.err
    assert "nn.remat" in printed.err and "no such folder" in dry(capsys, status=1, validation="nowhere").err


@pytest.mark.parametrize(
    "flags, cause",
    [
        (["--data=photos"], "required: --workdir"),
        (["--data=photos", "--workdir=run", "--on=h100"], "go with --dry-run"),
        (["--dry-run", "--on=h100", "--distributed"], "joins no other hosts"),
    ],
)
def test_bad_usage_is_refused(capsys, flags, cause):
    with pytest.raises(SystemExit):
        cli.main(["train", "--config=mlicpp", *flags])
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "name, cause",
    [
        ("h100", r'pip install ".\[cuda13\]"'),
        ("v5e:4x8", r'pip install ".\[tpu\]"'),
        ("a100-40:12", "do not fill hosts of 8"),
        *((name, "unknown hardware") for name in ("h200", "h100:0", "h100:", "h100:4x8", "v5e", "v5e:32")),
    ],
)
def test_absent_hardware_needs_a_known_name_and_its_compiler(monkeypatch, name, cause):
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(MlicError, match=cause):
        hardware.absent(name)


@pytest.mark.slow
@pytest.mark.parametrize("where, saved", [("step", 2), ("consumed", 2), ("validation", 3)])
def test_running_out_of_memory_gives_one_line_and_loses_no_step(tmp_path, where, saved):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 12.00GiB\nmore")

    def failing(config, folder, state, step, prefetch, split, validate, real=loop.run_steps):
        def until_the_late_crop(state, batch, crop):
            if crop == 32 and where == "consumed":
                step(state, batch, crop)
            return exhausted() if crop == 32 else step(state, batch, crop)

        steps, validation = (step, exhausted) if where == "validation" else (until_the_late_crop, validate)
        return real(config, folder, state, steps, prefetch, split, validation)

    settings = WIDE | {"validate_every": 3}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "run_steps", failing)
        with pytest.raises(MlicError, match=rf"\Aa device ran out of memory.*12.00GiB.*above 1.*from step {saved}\Z"):
            train_plain(tmp_path, **settings)
    assert len(losses(tmp_path)) == saved
    train_plain(tmp_path, **settings)
    assert len(losses(tmp_path)) == 4


@pytest.mark.slow
@pytest.mark.parametrize("model", [["model.name=wide"], [*SMALL_SETTINGS, "model.slices=[4]"]])
@pytest.mark.parametrize("optimizer", ["adam", "muon"])
def test_the_step_is_one_program_for_any_lambda_seed_and_learning_rate(model, optimizer):
    def text(*settings):
        config = read_config("mlicpp", [*model, f"optimizer={optimizer}", "batch_size=2", *settings])
        batch = {"image": np.zeros((2, 16, 16, 3), np.uint8)} | dict.fromkeys(("number", "bad_files"), np.arange(2))
        step = mesh.sharded_step(config, jax.devices())
        return step.lower(mesh.state_shapes(config), mesh.with_signals(batch), Hyperparameters.of(config)).as_text()

    assert text() == text("model.lambdas=[0.0035]", "seed=5", "learning_rate=0.3") != text("clip=2")


@pytest.mark.slow
def test_a_shared_program_follows_each_runs_own_lambda_seed_and_learning_rate(tmp_path, monkeypatch):
    def trained(name, compiled, **settings):
        config = read_config("mlicpp", (), WIDE | {"log_every": 1} | settings)
        loop.train(config, str(photos(tmp_path)), str(tmp_path / name), compiled=compiled)
        return [(line.get("loss"), line.get("sample_loss")) for line in logged(tmp_path, name)]

    other, shared = {"model.lambdas": [0.0035], "seed": 5, "learning_rate": 0.01}, {}
    first, alone = trained("first", shared), trained("alone", None, **other)
    monkeypatch.delattr(mesh, "sharded_step")
    monkeypatch.delattr(mesh, "sharded_validation")
    assert trained("second", shared, **other) == alone != first


class Slow:
    def __len__(self):
        return 8

    def __getitem__(self, index):
        time.sleep(0.05)
        return np.eye(4, 3, dtype=np.float32)[None].repeat(4, 0)


@pytest.mark.slow
def test_a_starved_run_says_so_once(tmp_path, capsys):
    settings = {"model.name": "wide", "steps": 40, "batch_size": 2, "log_every": 10, "threads": 1}
    mlic_jax.train("mlicpp", Slow(), tmp_path / "run", settings=settings)
    assert capsys.readouterr().err.count("of their time waiting for data") == 1
    assert 0.5 < logged(tmp_path)[2]["data_wait"] <= 1


class Busy:
    """Stands for the result of a step that takes that long."""

    def __init__(self, seconds):
        self.block_until_ready = lambda: time.sleep(seconds)


def test_waiting_for_data_counts_only_once_the_devices_have_caught_up():
    clock = IdleClock()
    clock.wait_for_data(Busy(0))
    time.sleep(0.2)
    assert clock.idle_seconds() > 0
    clock.wait_for_data(Busy(2))
    time.sleep(0.2)
    assert clock.idle_seconds() == 0
    clock.close()


def test_one_stall_does_not_use_up_the_warning():
    alarm, now, shares = Alarm(), 0, []
    for wait in [0] * 50 + [60] + [0] * 200 + [0.25] * 200:  # before steps of a second
        now += 1 + wait
        shares.append(alarm.check(now, wait))
    [step] = [step for step, share in enumerate(shares) if share]
    assert step > 251 and 0.1 < shares[step] < 0.2
