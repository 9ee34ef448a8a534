"""From a set of images to batches that are split among every device on every host."""

import collections
import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.sharding import NamedSharding

from mlic_jax import progress
from mlic_jax.data.pipeline import Batch, Crops
from mlic_jax.data.sources import Source, open_source
from mlic_jax.data.survey import survey
from mlic_jax.engine.boxes import ceil_div
from mlic_jax.errors import BucketError, MlicError
from mlic_jax.training.config import TrainConfig

_VALIDATION_CROPS = 32
_CHECKED_IMAGES = 256
_HASHED_NAMES, _HASHED_IMAGES = 4096, 32


def checked_source(config: TrainConfig, name: str, splits: tuple[str, ...], data_dir: str | Path | None) -> Source:
    """It checks a sample, so that a large set does not delay the start. Every host takes the same one."""
    source = open_source(name, splits, data_dir, may_prepare=jax.process_count() == 1)
    sample = np.random.default_rng(0).permutation(len(source))[:_CHECKED_IMAGES]
    usable, warning = survey(source, sorted(sample.tolist()), config.crop // 4)
    if not usable:
        raise MlicError(f"{name}: {warning}")
    if warning and jax.process_index() == 0:
        progress.say(f"mlic: warning: {name}: {warning}", error=True)
    return source


def fingerprint(source: Source) -> str:
    """Tells one set from another, wherever it lies. It takes a sample, so that a large set does not delay the start."""
    digest = hashlib.sha256()
    for index in range(0, len(source), ceil_div(len(source), _HASHED_NAMES)):
        digest.update(ascii(source.name(index)).encode())
    for index in range(0, len(source), ceil_div(len(source), _HASHED_IMAGES)):
        with contextlib.suppress(OSError):  # training counts such a file, and goes on
            digest.update(source[index])
    return digest.hexdigest()


def _share(rows: int) -> slice:
    """This process's rows of a global batch."""
    index, count = jax.process_index(), jax.process_count()
    return slice(index * rows // count, (index + 1) * rows // count)


def globally(batch: Batch, split: NamedSharding) -> Batch:
    return jax.tree.map(lambda rows: jax.make_array_from_process_local_data(split, rows), batch)


def training_batches(config: TrainConfig, source: Source, step: int, position: int) -> Iterator[Batch]:
    """This process's share of each, after `step` steps and `position` examples."""
    while True:
        crops = Crops(source, config.crop_at(step), config.seed, config.jpeg_short_side, config.flips)
        for batch in crops.batches(position, config.batch_size, _share(config.batch_size), config.threads):
            yield batch
            step, position = step + 1, position + config.batch_size
            if config.crop_at(step) != crops.size:
                break


class Reserve:
    """Holds `count` batches. If their bucket is lost, the rest carry the run to a step where every host can stop."""

    def __init__(self, batches: Iterator[Batch], count: int) -> None:
        self._batches, self._held = batches, collections.deque(itertools.islice(batches, count))
        self.first = self._held[0]
        self.lost: BucketError | None = None

    def __iter__(self) -> Iterator[Batch]:
        while self._held:
            yield self._held.popleft()
            try:
                self._held.extend(itertools.islice(self._batches, 0 if self.lost else 1))
            except BucketError as error:
                self.lost = error


def validation_batches(config: TrainConfig, source: Source, split: NamedSharding) -> list[Batch]:
    """Fixed crops. Without a validation set, `source` is the training data, and one batch will do."""
    rows = config.batch_size // config.accumulate
    batches = Crops(source, config.crop, 0, config.jpeg_short_side).batches(0, rows, _share(rows), config.threads)
    return [
        globally(next(batches), split) for _ in range(ceil_div(_VALIDATION_CROPS, rows) if config.validation else 1)
    ]
