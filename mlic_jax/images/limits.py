"""The largest image that the format holds."""

from mlic_jax.errors import MlicError

MAX_PIXELS = 250_000_000
MAX_SIDE = 65_535
MAX_TAG_BYTES = 16 << 20  # of an ICC profile, of EXIF and of XMP
MAX_OUTLIER_BYTES = 1 << 25  # more than the hot pixels of the largest picture take


def check_size(width: int, height: int, error: type[MlicError] = MlicError) -> None:
    if min(width, height) < 1:
        raise error(f"the image is empty ({width}×{height}); expected at least one pixel")
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise error(
            f"{width}×{height} pixels is past the limit of {MAX_PIXELS // 10**6} megapixels and {MAX_SIDE:,} a side"
        )
