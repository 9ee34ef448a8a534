"""What a run asks of JAX on GPUs and clusters, and how it waits for a bucket."""

import argparse
import dataclasses
import subprocess
import sys

import jax
import pytest

from mlic_jax.cli import common
from mlic_jax.errors import BucketError
from mlic_jax.runtime import compile_cache
from mlic_jax.storage.files import cache_folder
from mlic_jax.training import mesh, process
from mlic_jax.training.batches import Prefetch
from mlic_jax.training.recipes import TrainConfig, read_config
from mlic_jax.weights.architectures import architecture_of
from tests import bucket
from tests.helpers import SMALL, cluster_of_two, command, environment, run

SLURM = {"SLURM_NTASKS": "4", "SLURM_STEP_NUM_NODES": "4"}


def test_xla_is_given_no_path_in_a_bucket(tmp_path):
    def caches():
        return jax.config.values["jax_persistent_cache_enable_xla_caches"]

    before = caches()
    with compile_cache.kept_in("gs://bucket/run/compiled"):
        assert caches() == "none" != before
    with compile_cache.kept_in(str(tmp_path)):
        assert caches() == before


@pytest.mark.parametrize(
    "variables, flags, wanted",
    [
        (SLURM, [], []),  # which JAX takes for all
        (SLURM | {"SLURM_STEP_NUM_NODES": "1"}, [], None),
        (SLURM | {"JAX_LOCAL_DEVICE_IDS": "1"}, [], None),
        (SLURM, ["--local-devices=2,3"], [2, 3]),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, [], []),
        (SLURM | {"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}, [], None),
    ],
)
def test_a_task_that_has_a_node_to_itself_takes_all_its_gpus(monkeypatch, variables, flags, wanted):
    common.add_host_options(parser := argparse.ArgumentParser())
    asked = []
    monkeypatch.setattr(common.os, "environ", variables)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, local_device_ids: asked.append(local_device_ids))
    common.join_hosts(parser.parse_args(["--distributed", *flags]))
    assert asked == [wanted]


def test_local_devices_are_numbers_and_need_other_hosts():
    common.add_host_options(parser := argparse.ArgumentParser())
    with pytest.raises(SystemExit):
        parser.parse_args(["--distributed", "--local-devices=all"])
    with pytest.raises(common.UsageError, match="goes with --distributed"):
        common.check_host_options(parser.parse_args(["--local-devices=0"]))


def test_the_deterministic_key_reaches_the_compiler(monkeypatch):
    jit, config = jax.jit, TrainConfig(SMALL)
    architecture_of(SMALL).param_shapes()  # which needs the real jit, once
    monkeypatch.setattr(jax, "jit", lambda *_, compiler_options, **__: compiler_options)
    assert mesh.sharded_step(config, jax.devices()) is None
    options = mesh.sharded_step(dataclasses.replace(config, deterministic=True), jax.devices())
    assert options == {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_autotune_level": 0}
    assert jit(lambda x: x + 1, compiler_options=options)(1) == 2  # XLA refuses an option that it does not know


def test_batches_in_reserve_outlast_their_bucket():
    def batches():
        yield from range(6)
        raise BucketError

    prefetch = Prefetch(batches(), 3)
    assert [(batch, bool(prefetch.lost)) for batch in prefetch] == [(n, n >= 4) for n in range(6)]


_READ = """
import sys
from mlic_jax import cli
from mlic_jax.storage import files, patience

patience.SECONDS = 4
print(files.as_path("gs://bucket/a").read_text())
sys.exit(cli.main(["export", "gs://bucket/gone", "-o", sys.argv[1]]))
"""


@pytest.mark.slow
def test_a_failing_bucket_is_waited_for_and_then_named_in_one_line(tmp_path):
    pytest.importorskip("gcsfs")
    with bucket.serving() as server:
        server.put("a", b"patience")
        server.fails = lambda url: "gone" in url or len(server.requests) < 9  # gcsfs alone makes six attempts
        result = run("-c", _READ, tmp_path / "m.safetensors", check=False, **server.variables)
    *waits, last = result.stderr.decode().splitlines()
    assert (result.returncode, result.stdout) == (1, b"patience\n")
    assert waits and all("gs://bucket is failing (Service Unavailable, 503); waiting" in line for line in waits)
    assert last.startswith("mlic: gs://bucket has failed for")


_EVERY_MOMENT = """
import gc, itertools, os
from tests import bucket

with bucket.serving() as server:
    os.environ.update(server.variables)
    from mlic_jax.errors import BucketError
    from mlic_jax.storage import files, patience

    def use(folder):
        files.write_bytes(folder / "small", b"small", replace=False)
        files.write_bytes(folder / "large", bytes(51 << 20))  # it goes up in two parts
        assert [len(path.read_bytes()) for path in files.walk_bucket(folder)] == [51 << 20, 5]
        with (folder / "large").open("rb") as file:
            assert sum(len(file.read(1 << 20)) for _ in range(12)) == 12 << 20
        (folder / "small").unlink()

    def fails(url):
        if "/b/bucket" in url:  # gcsfs asks what machine it is on, too
            asked.append(url)
        return len(asked) > answered

    patience.SECONDS, server.fails = 0, fails
    for answered in itertools.count():
        server.objects, server.uploads, asked = {}, {}, []
        try:
            use(files.as_path("gs://bucket/folder"))
            break
        except BucketError:
            print(asked[answered])
        gc.collect()
"""


@pytest.mark.slow
def test_a_bucket_that_is_lost_at_any_request_raises_and_prints_nothing():
    pytest.importorskip("gcsfs")
    result = run("-c", _EVERY_MOMENT, check=False)
    assert (result.returncode, result.stderr.decode()) == (0, "")
    for kind in ("uploadType=multipart", "uploadType=resumable", "upload_id=", "prefix=", "alt=media"):
        assert kind in result.stdout.decode()


def test_a_pod_keeps_its_compiled_steps_in_the_users_cache_unless_it_is_told_a_place(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "process_count", lambda: 8)
    with compile_cache.kept_in(None):
        assert process.cache_place(read_config("mlicpp_mse_5")) == str(cache_folder() / "training")
    assert process.cache_place(read_config("mlicpp_mse_5", ["compile_cache=gs://a/b"])) == "gs://a/b"


def cache_of_a_gpu_host():
    *flags, place = sys.argv[1:]
    common.add_host_options(parser := argparse.ArgumentParser())
    common.join_hosts(parser.parse_args(flags))
    jax.default_backend = lambda: "gpu"
    own = f"{place}/{jax.process_index()}"
    print([process.cache_place(read_config("mlicpp", [f"compile_cache={each}"])) for each in (place, own)])


@pytest.mark.slow
def test_gpu_hosts_use_one_cache_or_none(tmp_path):
    script = "from tests.training.test_cluster import cache_of_a_gpu_host; cache_of_a_gpu_host()"
    hosts = [
        subprocess.Popen(command("-c", script, *flags, tmp_path), env=environment(), stdout=subprocess.PIPE, text=True)
        for flags in cluster_of_two()
    ]
    assert [host.communicate(timeout=300)[0].splitlines()[-1] for host in hosts] == [str([str(tmp_path), None])] * 2
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
