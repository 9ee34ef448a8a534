"""train.py as users run it.

The runs share compiled steps through the cache. Several devices cannot, so those train a model of two layers.
"""

import contextlib
import json
import signal
import subprocess
import time

import numpy as np
import pytest

import mlic_jax
from tests import bucket
from tests.helpers import ROOT, SMALL_SETTINGS, cluster_of_two, command, environment, photo, run, saved, with_devices

pytestmark = pytest.mark.slow
STEPS = 80
SETTINGS = [f"steps={STEPS}", "batch_size=4", "crop=32", "warmup=0"]
SETTINGS += ["learning_rate=2e-3", "log_every=1", "checkpoint_every=4", "precision=highest", "late_crop=0"]
MLIC = [*SMALL_SETTINGS, "model.slices=[4]"]


@pytest.fixture(scope="module")
def train(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    (data := folder / "data").mkdir()
    for i in range(5):
        (data / f"{i}.png").write_bytes(saved(photo(60 + 9 * i, 150)))
    (data / "corrupt.png").write_bytes(b"\x89PNG")
    (held_out := folder / "held_out").mkdir()
    (held_out / "a.png").write_bytes(saved(photo(64, 64)))
    cache = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def start(workdir, *settings, devices=1, flags=(), plain=False, **extra):
        arguments = ["--config", ROOT / "configs/mlicpp.toml", "--data", data, "--workdir", workdir, *flags]
        arguments += ["--plugin=tests.training.models"] if plain else []
        model = ["model.name=plain"] if plain else MLIC
        arguments += [f"--set={setting}" for setting in (*model, *SETTINGS, f"validation={held_out}", *settings)]
        variables = environment(**with_devices(devices), **cache)
        inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup, the run would rightly ignore hang-ups
        try:
            return subprocess.Popen(
                command(ROOT / "train.py", *arguments), env=variables | extra, stderr=subprocess.PIPE, text=True
            )
        finally:
            signal.signal(signal.SIGHUP, inherited)

    start.data = data
    return start


def finish(process, status=0):
    errors = process.communicate(timeout=600)[1]
    assert process.returncode == status and "Traceback" not in errors, errors
    return errors


def lines(workdir):
    text = (workdir / "metrics.jsonl").read_text() if (workdir / "metrics.jsonl").exists() else ""
    return [json.loads(line) for line in text.splitlines(keepends=True) if line.endswith("\n")]


def losses(workdir):
    return [(line["step"], line["loss"]) for line in lines(workdir) if "loss" in line]


def wait_for(process, workdir, step):
    while len(losses(workdir)) < step:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)
    return process


@contextlib.contextmanager
def two_hosts(train, workdir, *arguments, **variables):
    """A {} in the workdir's name stands for the process."""
    hosts = [
        train(str(workdir).format(i), *arguments, flags=flags, plain=True, **variables)
        for i, flags in enumerate(cluster_of_two())
    ]
    try:
        yield hosts
    finally:
        for host in hosts:
            host.kill()


@pytest.fixture(scope="module")
def unbroken(train, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    errors = finish(train(workdir, "keep_every=30", "profile=[3, 4]"))
    assert "step/s" in errors and "left" in errors and "training on 1 × cpu in 1 process" in errors
    return workdir


@pytest.fixture(scope="module")
def on_one_host(train, tmp_path_factory):
    finish(train(workdir := tmp_path_factory.mktemp("one_host"), plain=True))
    return workdir


def test_a_run_learns_logs_and_leaves_a_model(unbroken):
    *_, last, validation = lines(unbroken)
    assert last["loss"] < losses(unbroken)[0][1] / 2 and last["bad_files"] > 0 and {"bpp", "psnr"} < last.keys()
    assert validation["step"] == STEPS and validation["validation_psnr"] > 5
    assert {path.name for path in (unbroken / "checkpoints").iterdir()} == {"30", "60", "76", "80"}
    assert mlic_jax.load(unbroken / "milestones/30.safetensors").model_id != mlic_jax.load(unbroken).model_id
    assert list(unbroken.glob("tensorboard/plugins/profile/*/*.xplane.pb"))
    events = b"".join(path.read_bytes() for path in (unbroken / "tensorboard").glob("events*"))
    assert b"psnr" in events and b"\x89PNG" in events
    codec = mlic_jax.load(unbroken)
    assert codec.decompress(codec.compress(photo())).shape == (128, 96, 3)


def test_kills_signals_and_a_lost_terminal_lose_nothing(train, unbroken, tmp_path):
    wait_for(process := train(tmp_path), tmp_path, 2).kill()  # before any checkpoint
    process.communicate()
    wait_for(process := train(tmp_path), tmp_path, 5)
    while not list(tmp_path.glob("checkpoints/*tmp*/*")):  # in the middle of a save
        assert process.poll() is None
    process.kill()
    process.communicate()
    process = train(tmp_path)
    while "compiling" not in process.stderr.readline():
        assert process.poll() is None
    process.stderr.close()
    wait_for(process, tmp_path, len(losses(tmp_path)) + 1).send_signal(signal.SIGHUP)
    assert process.wait(600) == 143
    assert (tmp_path / "checkpoints" / str(losses(tmp_path)[-1][0])).exists()
    wait_for(process := train(tmp_path), tmp_path, len(losses(tmp_path)) + 1).send_signal(signal.SIGTERM)
    finish(process, 143)
    stopped_at = losses(tmp_path)[-1][0]
    assert f"resuming at step {stopped_at};" in finish(train(tmp_path))
    assert losses(tmp_path) == losses(unbroken)
    assert mlic_jax.load(tmp_path).model_id == mlic_jax.load(unbroken).model_id


def test_two_hosts_match_one_and_their_run_resumes_on_other_devices(train, on_one_host, tmp_path):
    with two_hosts(train, tmp_path) as hosts:
        wait_for(hosts[0], tmp_path, 2)
        hosts[1].send_signal(signal.SIGTERM)  # one host is told, and both stop
        assert ["step/s" in finish(host, 143) for host in hosts] == [True, False]
    steps = len(losses(tmp_path)) + 2
    finish(train(tmp_path, f"steps={steps}", devices=4, plain=True))
    np.testing.assert_allclose(losses(tmp_path), losses(on_one_host)[:steps], rtol=2e-3)


def test_a_host_that_dies_costs_the_others_one_line(train, tmp_path):
    with two_hosts(train, tmp_path, "steps=100000") as hosts:
        wait_for(hosts[0], tmp_path, 2)
        hosts[1].kill()
        assert "another host was lost" in finish(hosts[0], 1).splitlines()[-1]


def test_a_bucket_is_a_training_folder(train, on_one_host, tmp_path):
    pytest.importorskip("gcsfs")
    url = "gs://bucket/run"
    with bucket.serving() as server:
        for path in train.data.iterdir():
            server.put(f"photos/{path.name}", path.read_bytes())
        server.put("held_out/a.png", saved(photo(64, 64)))
        server.put("run/checkpoints/4/default/_sharding", b"")  # as a kill during the first checkpoint leaves it
        with two_hosts(train, url, "steps=9", **server.variables) as hosts:
            for host in hosts:
                finish(host)
        assert "resuming at step 9;" in finish(
            train(
                url,
                "steps=11",
                "validation=gs://bucket/held_out",
                flags=["--data=gs://bucket/photos"],
                plain=True,
                **server.variables,
            )
        )
        loaded = run(
            "-c",
            f"import mlic_jax, tests.training.models; print(mlic_jax.load({url!r}).config.name)",
            **server.variables,
        )
    (tmp_path / "metrics.jsonl").write_bytes(server.objects["run/metrics.jsonl"][1])
    np.testing.assert_allclose(losses(tmp_path), losses(on_one_host)[:11], rtol=2e-3)
    assert {name.split("/")[2] for name in server.objects if "/checkpoints/" in name} == {".keep", "9", "11"}
    pieces = [name for name in server.written if "/tensorboard/" in name]
    assert len(pieces) == len(set(pieces)) > 3 and loaded.stdout.strip() == b"plain"


def test_a_lost_bucket_stops_every_host_with_one_line_and_a_save(train, on_one_host, tmp_path):
    pytest.importorskip("gcsfs")
    (plugin := tmp_path / "impatient.py").write_text("from mlic_jax.storage import patience\npatience.SECONDS = 2")
    flags, workdir = ["--data=gs://bucket/photos", f"--plugin={plugin}"], tmp_path / "run"
    with bucket.serving() as sound, bucket.serving() as failing:
        for path in train.data.iterdir():
            for server in (sound, failing):
                server.put(f"photos/{path.name}", path.read_bytes())
        hosts = [
            train(workdir, "checkpoint_every=1000", flags=[*flags, *place], plain=True, **server.variables)
            for place, server in zip(cluster_of_two(), (sound, failing), strict=True)
        ]
        try:
            wait_for(hosts[0], workdir, 2)
            failing.fails = lambda _: True
            errors = [finish(host, 1) for host in hosts]
        finally:
            for host in hosts:
                host.kill()
    assert "waiting up to" in errors[1]
    assert all(text.splitlines()[-1].startswith("mlic: gs://bucket has failed for") for text in errors), errors
    steps = len(losses(workdir))
    assert steps < STEPS and (workdir / "checkpoints" / str(steps)).exists()
    np.testing.assert_allclose(losses(workdir), losses(on_one_host)[:steps], rtol=2e-3)


def test_hosts_that_do_not_share_their_folder_are_refused_at_the_start(train, tmp_path):
    with two_hosts(train, tmp_path / "{}") as hosts:
        assert all("does not see the first one's --workdir" in finish(host, 1) for host in hosts)


def test_a_stop_during_start_up_stops(train, tmp_path):
    with two_hosts(train, tmp_path) as hosts:
        while "compiling" not in hosts[0].stderr.readline():
            assert hosts[0].poll() is None
        hosts[0].send_signal(signal.SIGTERM)
        assert hosts[0].wait(60) == -signal.SIGTERM and not losses(tmp_path)


def test_a_restart_compiles_no_step(train, unbroken, tmp_path):
    errors = finish(train(tmp_path, "steps=1", JAX_LOG_COMPILES="1"))
    assert errors.count("cache hit for 'jit_step'") == errors.count("Finished XLA compilation of jit(step)") == 1


def test_mistakes_are_refused_before_any_step(train, unbroken, tmp_path):
    assert "model.channels was 8 and is now 12" in finish(train(unbroken, "model.channels=12"), 1)
    assert "batch_size 4 does not divide among 3 devices" in finish(train(tmp_path, devices=3), 1)
    assert "only local paths and gs://" in finish(train("s3://bucket/run"), 1)
    assert "does not fit" in finish(train(tmp_path, "init=embedded"), 1)
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad/a.png").write_bytes(b"\x89PNG")
    assert "cannot be used" in finish(train(tmp_path, f"validation={tmp_path / 'bad'}"), 1)
    assert len(losses(unbroken)) == STEPS and not losses(tmp_path)


def test_fine_tuning_starts_from_a_model_and_a_run_of_nans_stops_it(train, unbroken, tmp_path):
    settings = [f"init={unbroken}", "model.lambdas=[0.006,0.06]", "max_skipped=6", "schedule=[[4,1],[5,1e30]]"]
    assert "checkpoint (step 4) is intact" in finish(train(tmp_path, *settings), 1)
    assert lines(tmp_path)[0]["psnr"] > lines(unbroken)[0]["psnr"] + 2
    assert mlic_jax.load(tmp_path).config.variable_rate
