"""From what a synthesis transform gives to pixels."""

import numpy as np

from mlic_jax.errors import MlicError

_ROWS = 32  # at a time, so that the work stays in the processor's cache


def as_pixels(x_hat: np.ndarray, deep: bool) -> np.ndarray:
    """Clips x̂, and returns it as uint8, or if `deep` as float32 from 0 to 1. Refuses an x̂ that has overflowed."""
    out = np.empty(x_hat.shape, np.float32 if deep else np.uint8)
    for top in range(0, len(out), _ROWS):
        band = x_hat[top : top + _ROWS]
        if not np.isfinite([band.min(), band.max()]).all():
            raise MlicError("the synthesis transform gave NaN or infinite pixels; are the decoder's weights sound?")
        unit = band.clip(np.float32(0), np.float32(1))
        out[top : top + _ROWS] = unit if deep else np.rint(unit * np.float32(255))
    return out
