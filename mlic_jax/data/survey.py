"""Reads a set of images before it is used, to say once what is amiss with it."""

from collections.abc import Sequence
from typing import NamedTuple

from mlic_jax import progress
from mlic_jax.data.sources import Source
from mlic_jax.errors import MlicError
from mlic_jax.images.findings import Findings
from mlic_jax.images.losses import ALPHA, Harm, Loss
from mlic_jax.images.reading import read_picture
from mlic_jax.runtime import threads


class Survey(NamedTuple):
    usable: list[int]
    warning: str  # empty if all is well


def survey(source: Source, indexes: Sequence[int], least_side: int = 1) -> Survey:
    """Surveys the images at `indexes`. One with a side below `least_side` cannot be used."""

    def look(index: int) -> tuple[str, list[Loss]]:
        try:
            picture = read_picture(source[index], least_side)
        except (MlicError, OSError) as error:
            return str(error), []
        if min(picture.pixels.shape[:2]) < least_side:
            return f"a side below {least_side} pixels", []
        alpha = [] if picture.alpha is None or picture.alpha.min() == 255 else [ALPHA]
        return "", [loss for loss in picture.dropped if loss.harm is Harm.SAMPLES] + alpha

    usable, skipped, altered = [], Findings(), Findings()
    results = threads.in_order(look, indexes, min(threads.count(), 16))
    for index, (failure, changes) in zip(progress.track(indexes, "checking", "image"), results, strict=True):
        altered.add(source.name(index), *changes)
        if failure:
            skipped.add(source.name(index), failure)
        else:
            usable.append(index)
    parts = []
    if skipped:
        parts.append(f"{len(indexes) - len(usable):,} cannot be used and are skipped: {skipped.counts()}")
    if altered:
        parts.append(f"only 8-bit RGB is used, which drops {altered.counts()}")
    among = f"{len(source):,}" if len(indexes) == len(source) else f"{len(indexes):,} checked among {len(source):,}"
    return Survey(usable, f"of {among} images, {'. Also, '.join(parts)}" if parts else "")
