"""Each check of `mlic check` fails on a planted fault. CI runs the whole command, where all must pass."""

import functools
import json
import subprocess
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mlic_jax import cli
from mlic_jax.check import files, learning, machine, speed, subjects, suite
from mlic_jax.engine import products, xla
from mlic_jax.runtime import programs
from mlic_jax.training import fitting, mesh, step
from mlic_jax.training.recipes import TrainConfig
from tests import golden
from tests.check import known
from tests.helpers import ROOT, cluster_of_two, command, environment, run


@pytest.fixture
def device():
    """With nothing compiled before a fault is planted, and nothing kept after it."""

    def forget():
        for cached in (files.coder, learning._step, xla.programs_of):
            cached.cache_clear()
        jax.clear_caches()  # the integer primitives are each under `jit`, which would keep a fault for later tests

    forget()
    with suite.afresh():
        yield jax.devices()[0]
    forget()


def narrow_convolutions(monkeypatch, bits):
    """Their inputs keep so many bits after the point: 10 in TF32, and 7 in bfloat16."""

    def narrowed(real, x, kernel, *others, **options):
        return real(*(jax.lax.reduce_precision(each, 8, bits) for each in (x, kernel)), *others, **options)

    for name in ("conv_general_dilated", "conv_transpose"):
        monkeypatch.setattr(jax.lax, name, functools.partial(narrowed, getattr(jax.lax, name)))


def test_the_packaged_files_are_the_released_ones_and_decode_on_the_kernels():
    for name, source in known.COPIES.items():
        assert (subjects.KNOWN / name).read_bytes() == (golden.HERE / source).read_bytes()
    assert known.released_hashes().items() < json.loads((subjects.KNOWN / "y_hat.json").read_text()).items()
    assert [files.golden(name, None) for name in ("embedded", "paper", "derived")] == [[], [], []]
    assert sum(path.stat().st_size for path in subjects.KNOWN.iterdir()) < 500_000


def test_a_failure_says_what_differs_and_what_to_try(monkeypatch, capsys):
    checks = [
        suite.Check("sound", jax.devices()[0], list, "nothing"),
        suite.Check("broken", jax.devices()[0], lambda: 1 / 0, "another driver"),
    ]
    monkeypatch.setattr(suite, "checks", lambda: checks)
    assert cli.main(["check"]) == 1
    assert [line.split() for line in capsys.readouterr().out.splitlines()[-5:]] == [
        ["ok", "cpu", "sound"],
        ["FAILED", "cpu", "broken"],
        ["it", "raised", "ZeroDivisionError:", "division", "by", "zero"],
        ["try:", "another", "driver"],
        ["1", "of", "2", "checks", "failed"],
    ]
    checks.pop()
    assert cli.main(["check", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["ok"] and report["devices"][0]["platform"] == "cpu" and report["checks"][0]["name"] == "sound"
    assert report["versions"]["jax"] == jax.__version__


@pytest.mark.parametrize(
    "contents, platform, remedy",
    [
        ({"dev/nvidia0": ""}, "gpu", "[cuda]"),
        ({"vendor": "0x10de", "device": "0x2330", "class": "0x030200"}, "gpu", "driver"),
        ({"vendor": "0x1ae0", "device": "0x0063", "class": "0xff0000"}, "tpu", "[tpu]"),
        ({"vendor": "0x1ae0", "device": "0x0083", "class": "0xff0000"}, "tpu", "[tpu]"),
        ({"vendor": "0x1ae0", "device": "0x0042", "class": "0x020000"}, "tpu", None),  # a network card
    ],
)
def test_an_accelerator_that_jax_does_not_see_is_named(tmp_path, contents, platform, remedy):
    for name, text in contents.items():
        path = tmp_path / (name if "/" in name else f"sys/bus/pci/devices/0000:00:04.0/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert [remedy in line for line in machine.warnings({"cpu"}, tmp_path)] == [True] * bool(remedy)
    assert not machine.warnings({"cpu", platform}, tmp_path)


@pytest.mark.parametrize(
    "backend, count, timed, days",
    [
        ("cpu", 1, [(1, 128)], "1,630"),  # (1.2M × 128 + 0.8M × 512) × 0.25 s
        ("tpu", 32, [(32, 256), (32, 512)], "5.79"),  # 2M × 0.25 s
        ("tpu", 64, [(64, 256), (64, 512)], "5.79"),
    ],
)
def test_days_follow_from_the_timed_steps(monkeypatch, capsys, backend, count, timed, days):
    def compile_run(config, machine):
        steps = {config.crop_at(step): fitting.Fit(1, 0, True, 0, None) for step in (0, config.steps - 1)}
        return fitting.Programs(steps, None, None, [])

    asked = []
    monkeypatch.setattr(suite, "checks", list)
    monkeypatch.setattr(speed, "coding", dict)
    monkeypatch.setattr(fitting, "compile_run", compile_run)
    monkeypatch.setattr(
        speed, "_step_seconds", lambda config, *rest: asked.append((config.batch_size, rest[-1])) or 0.25
    )
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(mesh, "every_device", lambda: jax.devices()[:1] * count)
    assert cli.main(["check", "--speed"]) == 0
    printed = capsys.readouterr().out
    assert asked == timed and ("scaled from" in printed) == (backend == "cpu")
    assert f"about {days} days" in printed


@pytest.mark.slow
def test_a_real_step_is_timed_without_its_first_run(device, monkeypatch):
    clock, losses, real = [0], [], speed._step_seconds

    def slowly(config, devices, program, crop):
        def step(state, batch, hyperparameters):
            state, scores = program(state, batch, hyperparameters)
            clock[0] += 3 * len(batch["image"]) + 1000 * (not losses)  # three seconds a crop
            losses.append(scores["loss"])
            return state, scores

        return real(config, devices, step, crop)

    monkeypatch.setattr(speed, "_step_seconds", slowly)
    monkeypatch.setattr(timeit, "repeat", functools.partial(timeit.repeat, timer=lambda: clock[0]))
    report = speed.training(TrainConfig(subjects.model("derived").config, steps=86400, batch_size=2, crop=32))
    assert report["days"] == 6 and np.isfinite(losses).all() and losses[-1] != losses[0]


@pytest.mark.slow
def test_devices_that_cannot_start_are_a_failed_check():
    result = run("-m", "mlic_jax", "check", "--json", check=False, JAX_PLATFORMS="absent")
    assert result.returncode == 1 and b"Traceback" not in result.stderr
    assert "cannot start" in json.loads(result.stdout)["checks"][0]["differences"][0]


@pytest.mark.slow
def test_integer_products_through_bfloat16_fail_the_files(device, monkeypatch):
    exact = products.multiply
    monkeypatch.setattr(products, "multiply", lambda *both: exact(*both).astype(jnp.bfloat16).astype(jnp.int32))
    assert "ŷ" in files.golden("paper", device)[0]
    assert [line.split(",")[0] for line in files.crossing("paper", device)[:2]] == [
        "from the device to the kernels",
        "from the kernels to the device",
    ]


@pytest.mark.slow
def test_faulty_transforms_fail_the_files(device, monkeypatch):
    def dim(*inputs, call=programs.Program.__call__):
        return jax.tree.map(lambda x: 0.9 * x if x.shape[-1:] == (3,) else x, call(*inputs))

    monkeypatch.setattr(programs.Program, "__call__", dim)
    assert "pixels differ" in files.golden("derived", device)[0]
    assert "PSNR" in files.crossing("derived", device)[-1]
    assert files.on_device("derived", device)


@pytest.mark.slow
def test_an_analysis_that_is_a_little_off_fails_the_crossing(device, monkeypatch):
    def off(*inputs, call=programs.Program.__call__):
        return jax.tree.map(lambda x: x * 1.001 if x.dtype == np.float32 and x.shape[-1] > 3 else x, call(*inputs))

    assert files.crossing("paper", device) == []
    monkeypatch.setattr(programs.Program, "__call__", off)
    assert "the device's y differs" in files.crossing("paper", device)[-1]


@pytest.mark.slow
@pytest.mark.parametrize("dtype, bits", [("float32", 10), ("bfloat16", 1)])
def test_products_of_lower_precision_fail_the_forward_pass_and_the_gradient(device, monkeypatch, dtype, bits):
    narrow_convolutions(monkeypatch, bits)
    assert "x̂ is off by" in learning.forward("derived", dtype, device)[0]
    assert any("the gradient of" in line for line in learning.gradient("derived", dtype, device))


@pytest.mark.slow
def test_weights_that_move_wrongly_fail_the_step(device, monkeypatch):
    monkeypatch.setattr(step, "rate_factor", lambda *_: jnp.float32(0.99))
    assert "the update of" in learning.step("derived", "float32", device, (device,))[0]


def two_hosts():
    """The step check, first as it is, and then with a link that brings the second host's rows as zeros."""
    place = mesh.place

    def lossy(tree, sharding):
        if jax.process_index() == 1 and isinstance(tree, dict) and not sharding.is_fully_addressable:
            tree = tree | {"image": np.zeros_like(tree["image"])}
        return place(tree, sharding)

    def checks(every=suite.checks):
        (check,) = (each for each in every() if each.name.startswith("derived model, float32: training step"))

        def faulty():
            kept, again = learning._step, functools.cache(learning._step.__wrapped__)
            mesh.place, learning._step = lossy, lambda *key: (again if len(key[2]) > 1 else kept)(*key)
            return check.run()

        return check, check._replace(run=faulty)

    suite.checks = checks
    raise SystemExit(cli.main())


@pytest.mark.slow
def test_two_hosts_pass_and_then_fail_together_on_a_faulty_link():
    script = "from tests.check.test_check import two_hosts; two_hosts()"
    hosts = [
        subprocess.Popen(
            command("-c", script, "check", "--json", *flags), env=environment(), cwd=ROOT, stdout=subprocess.PIPE
        )
        for flags in cluster_of_two()
    ]
    try:
        first, second = (host.communicate(timeout=600)[0] for host in hosts)
    finally:
        for host in hosts:
            host.kill()
    report = json.loads(first)
    sound, faulty = report["checks"]
    assert [host.returncode for host in hosts] == [1, 1] and not second and len(report["devices"]) == 2
    assert sound["ok"] and "2 devices against one" in sound["name"] and "is off by" in faulty["differences"][0]


@pytest.mark.slow
def test_a_file_that_only_its_own_process_decodes_fails(device, monkeypatch):
    """As when a GPU's compiler times its kernels differently in the next process."""

    def nudged(*inputs, call=programs.Program.__call__):
        return jax.tree.map(lambda x: x * (1 + 2**-22) if x.dtype == np.float32 else x, call(*inputs))

    monkeypatch.setattr(programs.Program, "__call__", nudged)
    assert "a second process does not decode" in files.on_device("derived", device)[0]
