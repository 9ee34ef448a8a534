import pytest

from tests.helpers import ROOT, run


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_an_example_runs(name):
    assert run(ROOT / "examples" / name).stdout
