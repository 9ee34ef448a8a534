import dataclasses
import json
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from PIL import Image

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.cli import main
from tests.helpers import SMALL, SMALL_SETTINGS, command, environment, photo, random_params, saved

PLUGIN = """
import mlic_jax

def counted(original, decoded):
    return -abs(original - decoded.astype(float)).mean()

mlic_jax.register_metric("counted", counted)
mlic_jax.register_distortion("l1", lambda x, x_hat: 255 * abs(x - x_hat).mean(axis=(1, 2, 3)))
"""
SWEEP = ["sweep", "--config=mlicpp", "--data=photos", "--dataset=set", "--workdir=run", "--lambdas", "0.05", "0.01"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("set").mkdir()
    Path("set/a.png").write_bytes(saved(photo(48, 48)))
    shutil.copytree("set", "photos")
    Path("photos/b.png").write_bytes(saved(photo(48, 48)[::-1]))


@pytest.mark.slow
def test_a_sweep_goes_on_after_a_kill_and_its_scores_are_never_stale(tmp_path):
    config = dataclasses.replace(SMALL, slices=(4,))
    mlic_jax.save("start.safetensors", config, random_params(config))
    Path("mine.py").write_text(PLUGIN)
    settings = [*SMALL_SETTINGS, "model.slices=[4]", "steps=3", "batch_size=1", "crop=16", "late_crop=0"]
    settings += ["init=start.safetensors", "distortion=l1", 'freeze=["g_a", "h_a", "h_s", "mem", "prior"]']
    arguments = command("-m", "mlic_jax", *SWEEP, "--plugin=mine.py", "--metric=counted", "--measure=jpeg")
    arguments += [f"--set={setting}" for setting in settings]

    def sweep():
        subprocess.run(arguments, env=environment(), check=True, timeout=600)
        return {path: path.stat().st_mtime_ns for path in Path("run").glob("*/model.safetensors")}

    with subprocess.Popen(arguments, env=environment()) as process:
        while not Path("run/lambda_0.05").exists():
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()
    before = (first := Path("run/lambda_0.01/model.safetensors")).stat().st_mtime_ns
    written = sweep()
    assert written[first] == before and Image.open("run/curve.png").width > 500
    results = json.loads(Path("run/results.json").read_text())["results"]
    codecs = [mlic_jax.load(folder) for folder in results["model"]]
    assert sorted(codec.config.lambdas for codec in codecs) == [(0.01,), (0.05,)] and len(results["counted"]) == 2
    assert results["bytes"] == [len(codec.compress(photo(48, 48))) for codec in codecs]
    assert json.loads(Path("run/lambda_0.05/config.json").read_text())["distortion"] == "l1"
    assert json.loads(Path("run/lambda_0.05/data.json").read_text())["left_out"] == ["a.png"]

    Path("mine.py").write_text(PLUGIN.replace("return -abs", "return -2 * abs"))
    assert sweep() == written
    again = json.loads(Path("run/results.json").read_text())["results"]
    assert again["counted"] == pytest.approx([2 * score for score in results["counted"]])

    other = [*arguments, "--set=seed=1", "--lambdas", "0.001", "0.01"]
    refused = subprocess.run(other, env=environment(), capture_output=True, timeout=600)
    assert refused.returncode == 1 and b"seed" in refused.stderr and not Path("run/lambda_0.001").exists()


def test_mistakes_are_refused_before_any_training(capsys):
    for mistake in ("--metric=absent", "--anchor=absent.json", "--dataset=absent", "--set=absent=1"):
        assert main([*SWEEP, mistake]) == 1 and "absent" in capsys.readouterr().err
    assert not Path("run").exists()
    Path("run").mkdir()
    Path("run/results.json").write_text("mine")
    assert main(SWEEP) == 1 and "would replace it" in capsys.readouterr().err


@pytest.mark.slow
def test_results_are_replaced_only_by_those_that_cover_them(monkeypatch):
    def trained(config, data, folder, *_, **__):
        mlic_jax.save(f"{folder}/model.safetensors", config.model, random_params(config.model))
        return True

    def sweep(*flags):
        assert main([*SWEEP, *(f"--set={setting}" for setting in SMALL_SETTINGS), *flags]) == 0
        found = {path.name: json.loads(path.read_text()) for path in Path("run").glob("results*.json")}
        assert len(list(Path("run").glob("curve*.png"))) == len(found)
        return {name: (each["dataset"], len(each["per_image"])) for name, each in found.items()}

    monkeypatch.setattr("mlic_jax.training.loop.train", trained)
    monkeypatch.setattr("mlic_jax.evaluation.plots.plot_curves", lambda path, *_: path.touch())
    assert sweep("--lambdas", "0.01") == {"results.json": ("set/", 1)}
    assert sweep() == {"results.json": ("set/", 2)}
    both = {"results.json": ("set/", 2), "results_2.json": ("photos/", 2)}
    assert sweep("--dataset=photos") == sweep("--dataset=photos") == both
    assert sweep("--lambdas", "0.05") == both | {"results_3.json": ("set/", 1)}


@pytest.mark.parametrize("words", [SWEEP, ["eval", "--dataset=set"]])
def test_hosts_meet_before_any_long_work(words, monkeypatch):
    """GPU hosts wait only ten minutes for each other in their first exchange."""

    def meet(value):
        raise MlicError("met")

    monkeypatch.setattr("mlic_jax.evaluation.sharing.count", lambda: 2)
    monkeypatch.setattr("mlic_jax.runtime.hosts.gather", meet)
    monkeypatch.setattr("mlic_jax.evaluation.bench.Bench", None)
    assert main(words) == 1


def test_sigterm_during_scoring_unwinds_so_that_encoders_and_temporary_files_go(monkeypatch):
    def terminated(*_, **__):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL  # which would kill the tests
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("mlic_jax.training.loop.train", lambda *_: True)
    monkeypatch.setattr("mlic_jax.evaluation.models.evaluate", terminated)
    with pytest.raises(SystemExit, match="143"):
        main(SWEEP)
