"""Threads as hostile machines treat them: starts are refused, Ctrl-C comes at any moment, and other threads fork.

After each, the bytes and the pixels are those of one thread. CI also runs this file under AddressSanitizer.
"""

import contextlib
import gc
import itertools
import os
import random
import signal
import sys
import threading
import time
import traceback
import weakref

import numpy as np
import pytest
from PIL import Image

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.engine import kernels, native, schedule
from mlic_jax.engine.kernels.views import Buffer, View
from mlic_jax.engine.runner import Runner
from mlic_jax.images.formats import decoder
from mlic_jax.runtime import forks, pool, threads
from mlic_jax.weights import tensors
from tests import golden
from tests.helpers import photo, run, saved

pytestmark = pytest.mark.filterwarnings("ignore:.*fork", "ignore::pytest.PytestUnraisableExceptionWarning")
PICTURE = photo(9, 1030)


@pytest.fixture(scope="module", autouse=True)
def the_picture_is_two_pieces():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, "_piece_side", lambda *_: 64)
        yield


def round_trip(codec):
    data = codec.compress(PICTURE)
    return data, codec.decompress(data).tobytes()


@pytest.fixture(scope="module")
def alone():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLIC_THREADS", "1")
        return round_trip(mlic_jax.load())


@pytest.fixture(autouse=True)
def small_calls_are_shared(monkeypatch):
    monkeypatch.setenv("MLIC_THREADS", "4")
    monkeypatch.setattr(kernels, "_WORTH_SHARING", 2000)


@contextlib.contextmanager
def at_each_point(act):
    """Calls `act(file)` wherever Python would run a signal's handler: as a function starts, and after one in C."""
    sys.setprofile(lambda frame, event, _: event in ("call", "c_return") and act(frame.f_code.co_filename))
    try:
        yield
    finally:
        sys.setprofile(None)


def chosen_points(codec, count):
    """Pairs of a file and a number of points within it. Each file that a round trip runs gets an equal chance."""
    files = []
    with at_each_point(files.append):
        round_trip(codec)
    ours = sorted(name for name in set(files) if "mlic_jax" in name or name == threading.__file__)
    shared = [module.__file__ for module in (pool, threads, forks, kernels, schedule)]
    draw = random.Random(0)
    for name in draw.choices(ours + 8 * shared, k=count):
        yield name, draw.randrange(files.count(name))


def once_at(file, number, act):
    seen = itertools.count()
    return at_each_point(lambda name: name == file and next(seen) == number and act())


@pytest.mark.parametrize("seed", range(4))
def test_threads_that_cannot_start_change_no_result(seed, alone, codec, monkeypatch):
    draw, start, refused = random.Random(seed), threading.Thread.start, []
    allowed = iter(range(seed % 3))  # none, one or two of the three that are wanted

    def start_or_refuse(thread):
        if draw.random() < 0.9 or next(allowed, None) is None:
            refused.append(thread)
            raise RuntimeError("can't start new thread")
        start(thread)

    pool._pool_of.cache_clear()
    monkeypatch.setattr(threading.Thread, "start", start_or_refuse)
    assert round_trip(codec) == alone
    assert list(codec.compress_many([PICTURE] * 2)) == [alone[0]] * 2
    assert refused


def test_the_system_itself_may_refuse_threads():
    script = """
import os, threading, numpy, mlic_jax
codec, image = mlic_jax.load(), numpy.random.default_rng(0).integers(0, 256, (99, 1100, 3), "u1")
threading.stack_size(1 << 48)  # more than any address space
os.environ["MLIC_THREADS"] = "8"
data = codec.compress(image)
assert threading.active_count() == 1
os.environ["MLIC_THREADS"] = "1"
assert codec.compress(image) == data
"""
    run("-c", script)


@pytest.mark.parametrize("model", ["embedded-2", str(golden.MODELS["small"])], ids=["embedded", "traced"])
def test_the_command_asks_for_no_thread_that_it_cannot_do_without(model, tmp_path):
    (tmp_path / "a.png").write_bytes(saved(PICTURE))
    script = f"""
import os, sys
from mlic_jax.cli import main
os.environ.pop("OPENBLAS_NUM_THREADS", None)
os.cpu_count = lambda: 1  # so that MLIC_THREADS is not taken for a limit
assert main(["compress", {str(tmp_path / "a.png")!r}, "--model", {model!r}]) == 0
assert sys.platform != "linux" or len(os.listdir("/proc/self/task")) == 1
"""
    run("-c", script, MLIC_THREADS="1")


def test_work_is_shared_whole_and_its_errors_are_raised():
    def span(first, last):
        time.sleep(0.02 if threading.current_thread() is not threading.main_thread() else 0.001)
        done.extend(range(first, last))

    done = []
    threads.share(span, 50)
    assert sorted(done) == list(range(50))
    with pytest.raises(IndexError):
        threads.share(lambda first, last: [0][first], 50)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("count", [2, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("first_call", [False, True])
def test_ctrl_c_at_any_point_leaves_a_codec_as_it_was(count, first_call, alone, codec):
    def a_codec():
        return mlic_jax.load() if first_call else codec

    round_trip(codec)
    interrupted = 0
    for point in chosen_points(a_codec(), count):
        used = a_codec()
        try:
            with once_at(*point, interrupt):
                assert round_trip(used) == alone  # workers may have taken that point
        except KeyboardInterrupt:
            interrupted += 1
        assert round_trip(used) == alone, point
    assert interrupted >= count // 4


@pytest.mark.parametrize("scheduled", [False, True])
def test_a_kernel_keeps_its_memory_when_its_caller_has_gone(scheduled, monkeypatch):
    loaded = kernels.library().loaded
    function, begun, resumed, ended = loaded.run, threading.Event(), threading.Event(), threading.Event()

    def held_up(*arguments):
        if threading.current_thread() is threading.main_thread():
            assert begun.wait(30)
            interrupt()
        begun.set()
        resumed.wait(30)
        function(*arguments)
        ended.set()

    def watched(array):
        references.append(weakref.ref(array))
        return array

    def call():
        x, out, other = (View.dense(watched(np.ones(1 << 16, "f4")), 64, 64, 16) for _ in range(3))
        if not scheduled:
            return kernels.call("map", x, out._replace(links=(("float_add", other),)))
        del references[:2]
        x, out = (View.dense(Buffer(1 << 16, np.dtype("f4")), 64, 64, 16) for _ in range(2))
        calls = [("map", [x, out._replace(links=(("float_add", other),))])]
        return schedule.Schedule(calls, x, out).run(lambda array: watched(array.base), np.copy)

    references = []
    monkeypatch.setattr(loaded, "run", held_up)
    schedule.spare_arenas.clear()
    with contextlib.suppress(KeyboardInterrupt):
        call()
    gc.collect()
    alive, spare = [each() is not None for each in references], len(schedule.spare_arenas)
    resumed.set()
    assert alive == [True] * (2 if scheduled else 3) and not spare and ended.wait(30)


def test_a_thread_that_waits_for_an_item_lends_its_core(monkeypatch):
    monkeypatch.setenv("MLIC_THREADS", "2")
    begun, met = threading.Event(), threading.Barrier(2)

    def item(number):
        if number == 0:
            return begun.wait(30)
        begun.set()
        while not threads._waiting:
            time.sleep(0.001)
        threads.share(lambda first, last: met.wait(30), 2)  # which needs two threads, while the only worker is here
        return True

    assert list(threads.in_order(item, range(2))) == [True, True]


def test_an_interrupted_iterator_says_that_it_has_lost_its_place(codec):
    def pictures():
        yield PICTURE
        interrupt()

    files = codec.compress_many(pictures())
    with pytest.raises(KeyboardInterrupt):
        list(files)
    with pytest.raises(MlicError, match="was interrupted"):
        next(files)


def holds_in_a_fork(check):
    """Forks from another thread, while this one stands still."""
    statuses = []

    def fork():
        if child := os.fork():
            statuses.append(os.waitpid(child, 0)[1])
            return
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)  # which ends a child that hangs
            os._exit(0 if check() else 1)
        except BaseException:
            traceback.print_exc()
            os._exit(2)

    (thread := threading.Thread(target=fork)).start()
    thread.join()
    return statuses == [0]


@pytest.mark.parametrize("count", [0, pytest.param(24, marks=pytest.mark.slow)])
def test_a_fork_at_any_point_of_a_first_call_leaves_both_processes_working(count, alone):
    children = []
    points = [point for point in chosen_points(mlic_jax.load(), count) if point[0] != threading.__file__]
    # The weights are bound under a lock, and Python 3.11's own `cached_property` would hash them under another.
    for point in [*points, (native.__file__, 0), (tensors.__file__, 0)]:
        codec = mlic_jax.load()

        def fork(codec=codec):
            children.append(holds_in_a_fork(lambda: round_trip(codec) == alone))

        with once_at(*point, fork):
            assert round_trip(codec) == alone
        assert all(children), point
    assert len(children) > count // 4


def test_a_first_call_imports_nothing():
    """Python's lock on a module that is being imported stays held in a forked child."""
    script = """
import sys, numpy, mlic_jax
from PIL import Image
codec, image = mlic_jax.load(), numpy.random.default_rng(0).integers(0, 256, (40, 40, 4), "u1")
before = set(sys.modules)
codec.decompress(codec.compress(image, 1, texture=True, tune="perceptual"))
codec.decompress(codec.compress(Image.fromarray(image), bpp=12))
print(*sorted(sys.modules.keys() - before))
"""
    assert run("-c", script).stdout.split() == []


def test_a_fork_while_jax_is_being_loaded_is_refused_at_once():
    def is_refused():
        with pytest.raises(MlicError, match="spawn"):
            mlic_jax.load(golden.MODELS["small"])
        return True

    with forks.importing():
        assert holds_in_a_fork(is_refused)


def test_a_fork_does_not_leave_pillows_limit_lifted():
    limit = Image.MAX_IMAGE_PIXELS
    with decoder._NO_LIMIT.applied():
        assert holds_in_a_fork(lambda: limit == Image.MAX_IMAGE_PIXELS) and Image.MAX_IMAGE_PIXELS is None
    assert limit == Image.MAX_IMAGE_PIXELS is not None
