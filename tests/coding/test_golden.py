from tests import golden


def test_the_golden_files_still_open():
    assert golden.check(golden.HERE / "format1") == 5
    assert golden.check(golden.HERE / "format2") == 6
