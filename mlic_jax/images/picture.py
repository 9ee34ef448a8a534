"""A picture as the codec takes it: upright samples, and what else its file said of them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from PIL import Image

from mlic_jax.images.depth import Depth, scaled
from mlic_jax.images.losses import Loss
from mlic_jax.images.tags import transposed

_UPRIGHT = {  # by EXIF orientation: transpose, then the steps along rows and columns
    2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip


class Picture(NamedTuple):
    pixels: np.ndarray  # H×W grey, H×W×2 with alpha, H×W×3 or H×W×4
    profile: bytes = b""  # ICC
    dropped: tuple[Loss, ...] = ()  # what its file held beside all this
    tags: Mapping[str, bytes] = MappingProxyType({})  # by the names in `mlic_jax.images.tags`
    bits: int = 8  # of a sample. Past 8, the pixels are uint16, and white is 2**bits − 1
    orientation: int = 1  # the EXIF orientation that turned it upright

    @property
    def grey(self) -> bool:
        return np.atleast_3d(self.pixels).shape[2] < 3

    @property
    def alpha(self) -> np.ndarray | None:
        planes = np.atleast_3d(self.pixels)
        return None if planes.shape[2] % 2 else planes[..., -1]

    @property
    def colours(self) -> np.ndarray:
        """H×W×1 or H×W×3."""
        return np.atleast_3d(self.pixels)[..., : 1 if self.grey else 3]

    def rgb(self) -> np.ndarray:
        """Returns uint8 RGB [h, w, 3]. Fully transparent pixels take the colours around them."""
        colours, alpha = scaled(self.colours, 2**self.bits - 1, 8), self.alpha
        colours = colours.repeat(3, axis=2) if self.grey else colours
        if alpha is None or alpha.all():
            return colours
        cut_out = Image.fromarray(colours)
        cut_out.putalpha(Image.fromarray(alpha > 0).convert("L"))
        return np.asarray(_spread(cut_out))

    def unit_rgb(self, depth: Depth) -> np.ndarray:
        """Returns `rgb` for a deep picture: float32, with the range of `depth` as 0 to 1."""
        x, alpha = depth.to_unit(self.colours), self.alpha
        x = x.repeat(3, axis=2) if self.grey else x
        if alpha is not None and not alpha.all():
            filled = Picture(np.dstack([scaled(x, 1, 8), alpha > 0])).rgb()
            x[alpha == 0] = filled[alpha == 0] / np.float32(255)
        return x

    def at_depth(self, bits: int) -> "Picture":
        """Returns the picture at another depth. White stays white."""
        return self._replace(pixels=scaled(self.pixels, 2**self.bits - 1, bits), bits=bits)

    def with_losses(self, *losses: Loss) -> "Picture":
        return self._replace(dropped=(*self.dropped, *losses))

    def turned(self, orientation: int) -> "Picture":
        """Applies an EXIF orientation."""
        if orientation not in _UPRIGHT:
            return self
        transpose, rows, columns = _UPRIGHT[orientation]
        picture = self._replace(pixels=self.pixels.swapaxes(0, 1), tags=transposed(self.tags)) if transpose else self
        return picture._replace(pixels=picture.pixels[::rows, ::columns], orientation=orientation)


def _spread(image: Image.Image) -> Image.Image:
    """Turns RGBA with an alpha of 0 or 255 into RGB. Holes are filled from the picture at half the size, and so on."""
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
