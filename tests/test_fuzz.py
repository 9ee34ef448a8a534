import pytest

from tests import fuzz


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_mutated_files_are_read_or_refused(target):
    assert {fuzz.attempt(target, seed) for seed in range(200 if target == "stream" else 1500)} == {True, False}
