"""What a user may ask of the encoder, and which models can give it."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.coding import step_sizes
from mlic_jax.coding.efforts import EFFORTS
from mlic_jax.errors import MlicError
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import HIGHEST_QUALITY, LOWEST_QUALITY
from mlic_jax.model.schema import require
from mlic_jax.weights.configs import Config

TUNES = ("psnr", "perceptual")


class Options(NamedTuple):
    """The encoder's options, which `Codec.compress` describes."""

    quality: Any = None
    bpp: Any = None
    effort: Any = 0
    psnr: Any = None
    tune: Any = "psnr"
    roi: Picture | None = None
    texture: Any = False

    def check(self, config: Config) -> None:
        quality, bpp, effort, psnr, tune, roi, texture = self
        rates = {"a quality": quality, "a bpp target": bpp, "a PSNR target": psnr}
        given = [name for name, value in rates.items() if value is not None]
        if len(given) > 1:
            raise MlicError(f"give {given[0]} or {given[1]}, not both")
        if given and not config.variable_rate:
            raise MlicError(
                "this model has one fixed rate, so it takes no quality or bpp target, and no PSNR target. "
                "One that was trained for every rate needs its two `lambdas`, which `save` and `Codec` take"
            )
        if quality is not None:
            within = isinstance(quality, numbers.Real) and LOWEST_QUALITY <= float(quality) <= HIGHEST_QUALITY
            require(within, "quality", f"a number from {LOWEST_QUALITY} to {HIGHEST_QUALITY}", quality)
        for name, target in (("bpp", bpp), ("psnr", psnr)):
            positive = isinstance(target, numbers.Real) and 0 < float(target) < math.inf
            require(target is None or positive, name, "a positive number", target)
        known = isinstance(effort, numbers.Integral) and 0 <= int(effort) < len(EFFORTS)
        require(known, "effort", "0, 1, 2, 3 or 4", effort)
        require(isinstance(tune, str) and tune in TUNES, "tune", '"psnr" or "perceptual"', tune)
        require(isinstance(texture, bool | np.bool_), "texture", "True or False", texture)
        if (tune != "psnr" or roi) and not config.lapped:
            what = "roi" if roi else "tune"
            raise MlicError(f"{what} is for the embedded models and others with lapped transforms; this one takes none")
        if roi:
            step_sizes.brightness(roi)  # which refuses a mask that marks nothing
