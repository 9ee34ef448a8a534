import pytest

from tests.baselines.stand_ins import TINY
from tests.golden import baselines


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "mbt2018" else pytest.mark.slow) for n in TINY])
def test_a_stored_file_still_decodes(name):
    baselines.check(name)
