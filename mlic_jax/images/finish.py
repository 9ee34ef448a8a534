"""From a picture as it is stored to one that the codec takes. Every format passes through here."""

import io

import numpy as np
from PIL import Image, ImageCms

from mlic_jax.errors import MlicError
from mlic_jax.images import colour, losses, metadata, tags
from mlic_jax.images.depth import count_levels, scaled
from mlic_jax.images.limits import MAX_TAG_BYTES
from mlic_jax.images.picture import Picture
from mlic_jax.images.stored import Stored


def finish(stored: Stored, keep_depth: bool = False) -> Picture:
    """Makes a stored picture upright, grey or RGB, and keeps only the tags that are sound and say something."""
    exif = metadata.Exif(stored.tags.get("exif", b""))
    stored = _with_sound_tags(_in_rgb(_in_whole_bits(stored, keep_depth)), exif)
    pixels = stored.samples[..., 0] if stored.samples.shape[2:] == (1,) else stored.samples
    picture = Picture(
        pixels, stored.profile, tuple(dict.fromkeys(stored.dropped)), stored.tags, stored.white.bit_length()
    )
    return picture.turned(stored.orientation or exif.get(metadata.ORIENTATION))


def _in_whole_bits(stored: Stored, keep_depth: bool) -> Stored:
    """Converts the samples to 8 bits, or with `keep_depth` to at most 16."""
    before, depth = stored.samples, max(stored.white.bit_length(), 8)
    if before.dtype.kind == "f":
        stored, depth = _with_checked_floats(stored), 32
    bits = min(depth, 16) if keep_depth and not stored.model else 8
    stored = stored._replace(samples=scaled(before, stored.white, bits), white=2**bits - 1)
    if bits == depth:
        return stored
    if stored.model or keep_depth:
        return stored.with_losses(losses.COLOUR_DEPTH if stored.model else losses.PRECISION)
    had, left = (count_levels(Picture(x).colours) for x in (_countable(before), stored.samples))
    return stored.with_losses(
        losses.BIT_DEPTH.detailed(f"{had:,} levels become {left}" if had > 1 else "", weight=(had > left) / left)
    )


def _countable(samples: np.ndarray) -> np.ndarray:
    """Returns floats and wider numbers as 16 bits would hold them."""
    if samples.dtype.kind == "f":
        return scaled(samples, 1, 16)
    return samples if samples.itemsize <= 2 else scaled(samples, max(int(samples.max()), 65535), 16)


def _with_checked_floats(stored: Stored) -> Stored:
    """Checks floats against a white of 1.

    Filters overshoot a little; a scale that is plainly another is not guessed.
    """
    low, high = float(stored.samples.min()), float(stored.samples.max())
    if not -0.5 <= low <= high <= 1.5:
        raise MlicError(f"expected float samples from 0 to 1, not from {low:g} to {high:g}; scale them first")
    return stored.with_losses(losses.FLOAT_RANGE) if low < -0.002 or high > 1.002 else stored


def _in_rgb(stored: Stored) -> Stored:
    if not stored.model:
        return stored
    count, (height, width) = Image.getmodebands(stored.model), stored.samples.shape[:2]
    image, rgb = Image.frombytes(stored.model, (width, height), stored.samples[..., :count].tobytes()), None
    if stored.profile:
        try:
            srgb = ImageCms.createProfile("sRGB")
            rgb = ImageCms.profileToProfile(image, io.BytesIO(stored.profile), srgb, outputMode="RGB")
        except ImageCms.PyCMSError:
            stored = stored.with_losses(losses.UNUSABLE_PROFILE)
    samples = np.dstack([np.asarray(rgb or image.convert("RGB")), stored.samples[..., count:]])
    return stored.with_losses(losses.converted(stored.model, bool(rgb)))._replace(
        samples=samples, model="", profile=b""
    )


def _with_sound_tags(stored: Stored, exif: metadata.Exif) -> Stored:
    found = dict(stored.tags)
    if exif.data and not exif.sound:
        stored = stored.with_losses(losses.DAMAGED_METADATA)
    if exif.sideways_thumbnail:
        stored = stored.with_losses(losses.THUMBNAIL)
    found["exif"] = exif.upright() if exif.sound else b""
    found["xmp"] = metadata.upright_xmp(found.get("xmp", b""))
    found["pHYs"] = found.get("pHYs") or exif.pixel_shape
    for title, value in (("an ICC profile", stored.profile), ("EXIF", found["exif"]), ("XMP", found["xmp"])):
        if len(value) > MAX_TAG_BYTES:
            stored = stored.with_losses(losses.oversized(title))
    profile = stored.profile if len(stored.profile) <= MAX_TAG_BYTES else b""
    found = {name: value for name, value in found.items() if tags.fits(name, value)}
    if exif.adobe_rgb and np.atleast_3d(stored.samples).shape[2] > 2:
        found = colour.ADOBE_RGB | found
    return stored._replace(profile=profile, tags=colour.in_force(found, bool(profile)))
