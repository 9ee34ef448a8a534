"""Work is spread over threads and devices, and nobody can tell from the results."""

import dataclasses
import itertools
import signal
import subprocess
import threading
import time

import jax
import numpy as np
import pytest
from PIL import Image, ImageSequence

import mlic_jax
from mlic_jax import BadFileError, MlicError
from mlic_jax.cli import main
from mlic_jax.runtime import programs, threads, workload
from tests.helpers import SMALL, coder_of, command, environment, photo, random_params, run, saved, with_devices


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("MLIC_THREADS", "3")


def test_items_run_side_by_side_come_in_order_and_may_nest():
    meeting = threading.Barrier(3, timeout=30)  # it passes only if three are under way at once

    def outer(i):
        if i < 3:
            meeting.wait()
        return sum(threads.in_order(lambda j: time.sleep(0.001 * (j % 2)) or i * j, range(5)))

    assert list(threads.in_order(outer, range(20))) == [10 * i for i in range(20)]


def test_an_error_takes_its_turn_and_ends_the_work_behind_it():
    def items():
        yield from (1, 2)
        raise KeyError

    results = threads.in_order(abs, items())
    assert (next(results), next(results)) == (1, 2)
    with pytest.raises(KeyError):
        next(results)

    begun, ended = threading.Event(), threading.Event()

    def work(i):
        if threading.current_thread() is threading.main_thread():
            assert begun.wait(30)
            raise KeyboardInterrupt
        begun.set()
        try:
            while True:
                threads.raise_if_abandoned()
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        list(threads.in_order(work, range(2)))
    assert ended.wait(30)


@pytest.mark.parametrize(
    "groups, files, cores",
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "300000 100000"}, 3),
        (
            "4:cpu,cpuacct:/docker/1\n0::/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_containers_quota_is_read(tmp_path, groups, files, cores):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.quota(tmp_path) == cores


def test_the_default_follows_the_affinity_and_the_quota(monkeypatch):
    monkeypatch.delenv("MLIC_THREADS")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(6)), raising=False)
    for quota, count in ((np.inf, 6), (2.5, 3), (0.1, 1)):
        monkeypatch.setattr(threads, "quota", lambda quota=quota: quota)
        assert threads.count() == count
    monkeypatch.setenv("MLIC_THREADS", "many")
    with pytest.raises(MlicError, match="MLIC_THREADS"):
        threads.count()


@pytest.mark.parametrize("which", ["embedded", "wide"])
def test_no_result_depends_on_the_number_of_threads(which, codec, monkeypatch):
    wide = dataclasses.replace(SMALL, channels=96, slices=(4,))
    coder = coder_of(codec if which == "embedded" else mlic_jax.Codec(wide, random_params(wide)))
    results = []
    for count in (1, 3):
        monkeypatch.setenv("MLIC_THREADS", str(count))
        y = coder.runner.analyse(photo(90, 1100), 4)
        sides = coder.entropy.z_symbols(y)
        results.append((y, sides, coder.runner.synthesise(y, 4, deep=True), coder.entropy.encode(y, sides)))
    jax.tree.map(np.testing.assert_array_equal, *results)


def test_many_pictures_are_the_same_as_one_by_one_and_a_bad_one_costs_only_itself(small_codec):
    images = [photo(20, 30), photo(20, 30) / 255, Image.fromarray(photo(17, 2100)), photo(9, 9)[..., 0]]
    wanted, files = [small_codec.compress(images[i]) for i in (0, 2, 3)], small_codec.compress_many(images)
    assert next(files) == wanted[0]
    with pytest.raises(MlicError, match="uint8"):
        next(files)
    assert list(files) == wanted[1:]
    bad, *decoded = small_codec.decompress_many([wanted[0][:-1], *wanted], return_errors=True)
    assert isinstance(bad, BadFileError)
    jax.tree.map(np.testing.assert_array_equal, decoded, [small_codec.decompress(data) for data in wanted])
    for call in (lambda: small_codec.compress_many(images, quality=3), lambda: small_codec.compress_many(images[0])):
        with pytest.raises(MlicError):
            call()


def test_an_endless_list_is_read_only_a_little_ahead_and_its_buffer_may_be_reused(small_codec, tmp_path):
    frame, read = photo(16, 16), []

    def frames():
        for i in itertools.count():
            frame[:] = np.roll(photo(16, 16), read.append(i) or i, 0)
            yield frame

    files = small_codec.compress_many(frames())
    assert not read
    wanted = [small_codec.compress(np.roll(photo(16, 16), i, 0)) for i in range(4)]
    assert list(itertools.islice(files, 4)) == wanted and len(read) <= 4 + 6
    first, *rest = (Image.fromarray(np.roll(photo(16, 16), i, 0)) for i in range(4))
    first.save(tmp_path / "a.png", save_all=True, append_images=rest)
    with pytest.warns(UserWarning, match="frames"):
        assert list(small_codec.compress_many(ImageSequence.Iterator(Image.open(tmp_path / "a.png")))) == wanted


def test_a_folder_takes_as_many_threads_as_it_is_told_and_gives_the_same_files(tmp_path, monkeypatch):
    for i in range(5):
        (tmp_path / f"{i}.png").write_bytes(saved(photo(20 + i, 30)))
    seen, check = set(), threads.raise_if_abandoned
    monkeypatch.setattr(threads, "raise_if_abandoned", lambda: seen.add(threading.get_ident()) or check())
    for count in (1, 2):
        assert main(["compress", str(tmp_path), "-o", f"{tmp_path}/.{count}", "--threads", str(count)]) == 0
        assert len(seen) == count and threads.count() == 3
    assert all((tmp_path / f".1/{i}.mlic").read_bytes() == (tmp_path / f".2/{i}.mlic").read_bytes() for i in range(5))


@pytest.mark.slow
def test_ctrl_c_ends_a_folder_without_finishing_its_pictures_and_leaves_no_part_of_a_file(tmp_path):
    for name, image in {"a": photo(16, 16), "b": photo(9000, 9000), "c": photo(9000, 9000)}.items():
        Image.fromarray(image).save(tmp_path / f"{name}.bmp")
    job = subprocess.Popen(
        command("-m", "mlic_jax", "compress", tmp_path),
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # a background job ignores it
    )
    assert b"a.mlic" in job.stdout.readline()
    time.sleep(1)
    job.send_signal(signal.SIGINT)
    assert job.communicate(timeout=30)[1] == b"mlic: interrupted\n" and job.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.bmp", "a.mlic", "b.bmp", "c.bmp"]


def use_two_devices():
    config = dataclasses.replace(SMALL, slices=(4,))
    codec, used, call = mlic_jax.Codec(config, random_params(config)), set(), programs.Program.__call__
    images = [photo(40 + i, 40) for i in range(4)]
    alone = [codec.compress(image) for image in images]
    programs.Program.__call__ = lambda self, *rest: used.add(programs.device().id) or call(self, *rest)
    assert list(codec.compress_many(images)) == alone and used == {0, 1}
    jax.tree.map(np.testing.assert_array_equal, list(codec.decompress_many(alone)), list(map(codec.decompress, alone)))


@pytest.mark.slow
def test_pictures_take_the_devices_in_turn():
    script = "from tests.engine.test_threads import use_two_devices; use_two_devices()"
    run("-c", script, MLIC_COMPILE="always", **with_devices(2))


def test_the_same_work_takes_the_same_devices_each_time():
    """So a picture that has been coded once, off the clock, compiles nothing when it is timed."""

    def picture(_):
        return list(workload.spread(lambda _: workload.TURN.get(), range(3), "pieces"))

    assert picture(None) == picture(None) == [0, 1, 2]
    assert list(workload.spread(picture, range(2), "images")) == [[0, 1, 2], [1, 2, 3]]
