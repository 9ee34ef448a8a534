"""What every format's reader returns."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from mlic_jax.images.losses import Loss, extra_bands

Model = Literal["", "CMYK", "LAB"]  # the first is grey or RGB


class Stored(NamedTuple):
    """A picture as its file holds it, with its tags as they were found."""

    samples: np.ndarray  # H×W or H×W×C: the colours, then any alpha, which is not premultiplied
    white: int = 255  # the largest sample; 1 for floats
    model: Model = ""
    profile: bytes = b""
    tags: Mapping[str, bytes] = MappingProxyType({})  # by the names in `mlic_jax.images.tags`; empty for none
    dropped: tuple[Loss, ...] = ()
    orientation: int | None = None  # as EXIF numbers it; None leaves it to the EXIF block

    def tagged(self, found: Mapping[str, bytes]) -> "Stored":
        """Returns it with these tags in place of its own, unless they are empty."""
        return self._replace(tags={**self.tags, **{name: value for name, value in found.items() if value}})

    def with_losses(self, *losses: Loss) -> "Stored":
        return self._replace(dropped=(*self.dropped, *losses))

    def only(self, colours: int, alpha: list[int]) -> "Stored":
        """Keeps that many planes of colour, and the one in `alpha` if there is one."""
        bands = [i + 1 for i in range(colours, self.samples.shape[2]) if i not in alpha]
        if not bands:
            return self
        kept = self._replace(samples=self.samples[..., [*range(colours), *alpha]])
        return kept.with_losses(extra_bands(bands[0], more=len(bands) > 1))


def unmultiplied(samples: np.ndarray, white: int) -> np.ndarray:
    """Divides the colours by the last plane, which is alpha."""
    alpha = samples[..., -1:]
    colours = samples[..., :-1] * (np.float32(white) / np.where(alpha > 0, alpha, white).astype(np.float32))
    if samples.dtype.kind != "f":
        colours = np.rint(colours, dtype=np.float64).clip(0, white)
    return np.dstack([colours.astype(samples.dtype), alpha])
