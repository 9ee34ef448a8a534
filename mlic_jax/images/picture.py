"""A picture as the codec takes it: upright 8-bit samples, and what else its file said of them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from PIL import Image

from mlic_jax.images.losses import Loss

_UPRIGHT = {  # by EXIF orientation: transpose, then the steps along rows and columns
    2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip


class Picture(NamedTuple):
    pixels: np.ndarray  # uint8: H×W grey, H×W×2 with alpha, H×W×3 or H×W×4
    profile: bytes = b""  # ICC
    dropped: tuple[Loss, ...] = ()  # what its file held beside all this
    tags: Mapping[str, bytes] = MappingProxyType({})  # by the names in `mlic_jax.images.tags`

    @property
    def grey(self) -> bool:
        return np.atleast_3d(self.pixels).shape[2] < 3

    @property
    def alpha(self) -> np.ndarray | None:
        planes = np.atleast_3d(self.pixels)
        return None if planes.shape[2] % 2 else planes[..., -1]

    def rgb(self) -> np.ndarray:
        """H×W×3, without alpha. What lies under fully transparent pixels gives way to the colours around them."""
        planes, alpha = np.atleast_3d(self.pixels), self.alpha
        colours = planes[..., :1].repeat(3, axis=2) if self.grey else planes[..., :3]
        if alpha is None or alpha.all():
            return colours
        cut_out = Image.fromarray(colours)
        cut_out.putalpha(Image.fromarray(alpha > 0).convert("L"))
        return np.asarray(_spread(cut_out))

    def without(self, *what: Loss) -> "Picture":
        return self._replace(dropped=(*self.dropped, *what))

    def turned(self, orientation: int) -> "Picture":
        """Applies an EXIF orientation."""
        transpose, rows, columns = _UPRIGHT.get(orientation, (False, 1, 1))
        return self._replace(pixels=(self.pixels.swapaxes(0, 1) if transpose else self.pixels)[::rows, ::columns])


def _spread(image: Image.Image) -> Image.Image:
    """RGBA with an alpha of 0 or 255, as RGB. Holes are filled from the picture at half the size, and so on down."""
    visible = image.getchannel("A")
    least, most = visible.getextrema()
    if most == 0:
        return Image.new("RGB", image.size, "grey")
    if least == 255:
        return image.convert("RGB")
    half = image.reduce(2)  # Pillow weights the means by alpha
    half.putalpha(half.getchannel("A").point(lambda alpha: 255 if alpha else 0))
    filled = _spread(half).resize(image.size, Image.Resampling.BILINEAR, (0, 0, image.width / 2, image.height / 2))
    filled.paste(image, mask=visible)
    return filled


def eight_bits(samples: np.ndarray, white: float) -> np.ndarray:
    """Scales 0…white to 0…255, a few rows at a time to bound memory."""
    if samples.dtype == np.uint8 and white == 255:
        return samples
    result = np.empty(samples.shape, np.uint8)
    for top in range(0, len(samples), 64):
        result[top : top + 64] = np.rint(samples[top : top + 64].astype(np.float64) * 255 / white).clip(0, 255)
    return result
