import numpy as np
import pytest

from mlic_jax import BadFileError
from mlic_jax.images import outliers
from mlic_jax.images.picture import Picture
from tests.helpers import photo

PLAIN = photo(48, 64).astype(np.uint16) * 16 + 9000


@pytest.mark.parametrize("plain", [PLAIN, PLAIN[..., 1], np.full((48, 64), 9000, np.uint16)])
@pytest.mark.parametrize("values", [[], [65535], [0, 65535, 40000, 40001, 15000, 300]])
def test_outliers_leave_the_range_alone_and_come_back_exactly(plain, values):
    image = plain.copy()
    image.flat[500 * np.arange(len(values))] = values
    depth, body = outliers.split(Picture(image, bits=16))
    assert depth == (16, plain.min(), plain.max()) and len(body) == 6 * len(values)
    back = depth.from_unit(depth.to_unit(image))
    outliers.restore(back, body, 16)
    np.testing.assert_array_equal(back, image)


def test_a_bright_object_and_what_alpha_hides_are_no_outliers():
    image = PLAIN[..., 1].copy()
    image[:8, :8] = 60000
    assert outliers.split(Picture(image, bits=16)) == ((16, image.min(), 60000), b"")
    hidden = np.dstack([image, (image < 60000).astype(np.uint16)])
    assert outliers.split(Picture(hidden, bits=16)) == ((16, image.min(), image[image < 60000].max()), b"")
    assert outliers.split(Picture(0 * hidden, bits=16)) == ((16, 0, 0), b"")


@pytest.mark.parametrize("body, bits", [(bytes(5), 12), (b"\0\0\0\4\0\0", 12), (b"\0\0\0\0\x10\0", 12), (bytes(6), 8)])
def test_outliers_that_do_not_fit_are_refused(body, bits):
    with pytest.raises(BadFileError, match="outliers"):
        outliers.restore(np.zeros((2, 2), np.uint16), body, bits)
