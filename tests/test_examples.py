import pytest

from tests.helpers import QUICK_COMPILE, ROOT, run


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_an_example_runs(name):
    assert run(ROOT / "examples" / name, XLA_FLAGS=QUICK_COMPILE).stdout
