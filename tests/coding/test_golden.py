from tests import golden
from tests.golden import derived


def test_the_golden_files_still_open():
    assert golden.check(golden.HERE / "format1") == 5
    assert golden.check(golden.HERE / "format2") == 6
    assert golden.check(golden.HERE / "format3") == 2


def test_so_do_the_derived_codecs():
    assert derived.check(golden.HERE / "format3") == 11
    assert derived.check(golden.HERE / "format4") == 7
