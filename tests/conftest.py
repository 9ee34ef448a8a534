import os
import tempfile
import time

import pytest

# Before JAX loads. Programs are compiled once for the whole run, and never into the user's own cache.
if "MLIC_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["MLIC_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# The tests compile much and compute little, and this halves the compiling. `XLA_FLAGS= pytest` turns it off.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


def pytest_addoption(parser):
    parser.addoption("--until", type=float, help="start no test after this time, in seconds since the epoch")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("long") is not None)


def pytest_runtest_setup(item):
    if (until := item.config.getoption("until")) and time.time() > until:
        pytest.skip("CI is out of time; `.ci/run --all` has no limit")


@pytest.fixture(scope="session")
def codec():
    import mlic_jax

    return mlic_jax.load()


@pytest.fixture(scope="session")
def first():
    """The first embedded model. It rounds, so its files follow the float model number for number."""
    import mlic_jax

    return mlic_jax.load("embedded-1")


@pytest.fixture(scope="session")
def small_codec():
    """The paper's architecture at a small width, with random weights and a fixed rate."""
    import mlic_jax
    from tests.helpers import SMALL, random_params

    return mlic_jax.Codec(SMALL, random_params(SMALL))
