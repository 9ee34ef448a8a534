"""Against the scores that libjxl 0.12.0's `ssimulacra2` program gives the same pairs."""

import numpy as np
import pytest

from mlic_jax.evaluation.ssimulacra2 import ssimulacra2
from tests.helpers import photo


def banded(image):
    return image // 16 * 16 + 8


def blocky(image):
    return image[::2, ::2].repeat(2, axis=0).repeat(2, axis=1)[: len(image), : image.shape[1]]


def noisy(image):
    return (image + np.random.RandomState(0).randint(-3, 4, image.shape)).clip(0, 255).astype(np.uint8)


def tinted(image):
    return (image * [1, 0.95, 0.85]).astype(np.uint8)


@pytest.mark.parametrize(
    "shape, spoil, wanted",
    [
        ((256, 272), banded, 75.1707),
        ((256, 272), blocky, 18.7985),
        ((256, 272), noisy, 92.2698),
        ((256, 272), tinted, 55.3762),
        ((131, 113), banded, 66.6322),
        ((45, 77), noisy, 74.2256),
        ((15, 200), blocky, 73.5622),
        ((8, 8), tinted, 98.7040),
    ],
)
def test_scores_are_libjxls(shape, spoil, wanted):
    """libjxl's blur gathers rounding errors, which cost a near copy about a tenth of a point."""
    image = photo(*shape)
    assert ssimulacra2(image, spoil(image)) == pytest.approx(wanted, abs=0.1)


def test_a_copy_scores_100_and_a_sliver_has_no_score():
    assert ssimulacra2(photo(), photo()) == 100
    assert ssimulacra2(photo(7, 50), photo(7, 50)) is None
