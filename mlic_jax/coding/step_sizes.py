"""Quantisation steps that vary with frequency, for `tune`, and from place to place, for `roi`.

y is divided by its steps before it is coded, and ŷ is multiplied by them, so the entropy model still sees steps of 1.
A file holds the steps themselves, so the encoder's choice of them is no part of the format.
"""

from typing import NamedTuple

import numpy as np

from mlic_jax.bitstream.container import File
from mlic_jax.embedded.spectrum import spectrum
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import CELL, ModelConfig

KNOTS = (0, 1, 3, 7, 15)  # frequencies, in half cycles to a cell
_UNIT, _LIMIT = 16, 64  # a file counts sixteenths of an octave, up to four octaves either way
# At each knot, for brightness and the two opponent colours. Tuned for SSIMULACRA2 on validation photos.
PERCEPTUAL = np.array([[-11, -9, -5, 3, 16], [-6, -2, 5, 13, 23], [-11, -7, 0, 8, 18]], np.int8)
_ROI_OCTAVES = 1.5  # how much larger the steps are under black. None is below 1, since g_s would smooth that away


class StepSizes(NamedTuple):
    channels: np.ndarray  # [M]
    cells: np.ndarray  # [h, w, 1]
    details: np.ndarray  # [M]: where `cells` applies. Not to mean colours, or flat areas would gain slopes

    def sizes(self) -> np.ndarray:
        """Returns the step of each number of y."""
        return np.where(self.details, self.cells, np.float32(1)) * self.channels

    def within(self, box: tuple[slice, ...]) -> "StepSizes":
        return self._replace(cells=self.cells[box])

    def apply(self, y: np.ndarray, power: int) -> np.ndarray:
        """Multiplies y in place, or at a power of -1 divides it."""
        for row in range(len(y)):
            y[row] *= self.within((slice(row, row + 1),)).sizes()[0] ** power
        return y


def read(config: ModelConfig, file: File) -> StepSizes | None:
    """Returns the step sizes that a file holds, or None if all are 1."""
    tuning, cells = (file.chunks.get(name) for name in ("tuning", "steps"))
    if tuning is None and cells is None:
        return None
    knots = np.frombuffer(tuning or bytes(PERCEPTUAL.size), np.int8).reshape(PERCEPTUAL.shape).astype(np.float32)
    places = np.frombuffer(cells or bytes(file.cells[0] * file.cells[1]), np.int8).astype(np.float32)
    if (
        not config.lapped
        or len(places) != file.cells[0] * file.cells[1]
        or max(abs(knots).max(), abs(places).max()) > _LIMIT
    ):
        raise BadFileError("the file is malformed: its quantisation steps do not suit its picture or its model")
    colours, frequencies = spectrum(config)
    channels = np.choose(colours, [np.interp(frequencies, KNOTS, row) for row in knots]).astype(np.float32)
    return StepSizes(np.exp2(channels / _UNIT), np.exp2(places / _UNIT).reshape(*file.cells, 1), frequencies > 0)


def chunks(picture: Picture, tune: str, roi: Picture | None) -> dict[str, bytes]:
    found = {"tuning": PERCEPTUAL.tobytes()} if tune == "perceptual" else {}
    if roi is not None:
        interest = _softened(brightness(_lined_up(roi, picture)))
        quarters = np.rint(4 * _ROI_OCTAVES * (1 - interest))  # finer ones would cost more to store
        found |= {"steps": (quarters * (_UNIT // 4)).astype(np.int8).tobytes()} if quarters.any() else {}
    return found


def _lined_up(mask: Picture, picture: Picture) -> Picture:
    """A mask with no orientation of its own turns as the photo did, unless it only fits as it is."""
    turned = mask.turned(picture.orientation) if mask.orientation == 1 else mask
    for candidate in (turned, mask):
        if candidate.pixels.shape[:2] == picture.pixels.shape[:2]:
            return candidate
    sizes = ("{1}×{0}".format(*each.pixels.shape) for each in (mask, picture))
    raise MlicError("the mask is {} and the picture is {}; they must be of one size".format(*sizes))


def brightness(mask: Picture) -> np.ndarray:
    """Returns each cell's brightest pixel, where the brightest of all is 1. What is transparent is dark."""
    alpha = mask.alpha
    rows = []
    for top in range(0, len(mask.pixels), CELL):
        band = mask.colours[top : top + CELL].max(axis=2).astype(np.float32)
        band = band if alpha is None else band * alpha[top : top + CELL]
        rows.append(np.maximum.reduceat(band.max(axis=0), np.arange(0, band.shape[1], CELL)))
    if not np.any(rows):
        raise MlicError("the mask marks nothing: it is all black or transparent. Make the region bright")
    return np.array(rows) / np.max(rows)


def _softened(interest: np.ndarray) -> np.ndarray:
    """Grows the region by a cell and then blurs it, so that the steps change gradually, and outside the region."""
    for reduce in (np.max, np.mean):
        interest = reduce(np.lib.stride_tricks.sliding_window_view(np.pad(interest, 1, "edge"), (3, 3)), axis=(2, 3))
    return interest
