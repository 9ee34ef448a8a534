"""From a set of images, or a dataset, to batches that are split among every device on every host."""

import collections
import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from mlic_jax.data.datasets import Dataset
from mlic_jax.data.held_out import Without
from mlic_jax.data.pipeline import Batch, Crops
from mlic_jax.data.sources import Source, Subset, open_source
from mlic_jax.data.survey import survey
from mlic_jax.engine.boxes import ceil_div, round_up
from mlic_jax.errors import BucketError, ExampleError, MlicError, first_line
from mlic_jax.forward.example import Example
from mlic_jax.training.loss import outcome
from mlic_jax.training.process import announce
from mlic_jax.training.settings import TrainConfig

_VALIDATION_CROPS = 32
_VALIDATION_IMAGES = 1024  # of a larger set, a fixed sample is used
_CHECKED_IMAGES = 256
_HASHED_NAMES = 4096
_HASHED_IMAGES = 32


class Data(NamedTuple):
    training: Source | Dataset
    validation: Source | Dataset  # without a validation set, the training data
    record: dict[str, Any]  # for data.json


def of_datasets(config: TrainConfig, training: Dataset, validation: Dataset | None) -> Data:
    if validation and validation.example != training.example:
        _check_fits(config, validation.example)
    record = {"name": "a dataset", "images": len(training), "fingerprint": training.fingerprint(), "left_out": []}
    return Data(training, validation or training, record | {"examples": training.example.describe()})


def _check_fits(config: TrainConfig, example: Example) -> None:
    """Refuses validation examples that the weights cannot take. They may have another size."""
    assert config.example is not None
    x, given = example.batch(1)
    given = given if config.example.given_leaves else None
    shapes = config.architecture.param_shapes()
    try:
        jax.eval_shape(lambda params, x, given: outcome(config, params, x, None, None, given).loss, shapes, x, given)
    except Exception as error:  # a user's code raises any kind
        raise MlicError(
            f"validation has {example.describe()}, and data has {config.example.describe()}. "
            f"The model cannot score the first: {first_line(error)}"
        ) from error


def open_pictures(config: TrainConfig, name: str, data_dir: str | Path | None, excluded: Source | None) -> Data:
    """Opens the training and validation pictures. None of the latter, or of `excluded`, is trained on."""
    alone = jax.process_count() == 1
    whole = open_source(name, ("train",), data_dir, may_prepare=alone)
    held: list[Source] = [] if excluded is None else [excluded]
    if config.validation:
        held.append(open_validation(config, data_dir))
    training = Without(whole, held)
    left_out = [whole.name(index) for index in sorted(training.left_out)]
    if not len(training):
        raise MlicError(f"{name}: every picture here is a validation or test picture. Train on others")
    if left_out:
        counts = f"{len(left_out):,} of {len(whole):,} images"
        announce(f"{name}: {counts} are left out, as they are for validation or testing")
    _check(config, name, training)
    record = {"name": name, "images": len(whole), "fingerprint": fingerprint(whole), "left_out": left_out}
    return Data(training, held[-1] if config.validation else training, record)


def open_validation(config: TrainConfig, data_dir: str | Path | None) -> Source:
    whole = open_source(config.validation, ("validation", "test"), data_dir, may_prepare=jax.process_count() == 1)
    sample = Subset(whole, _sample(whole, _VALIDATION_IMAGES))
    _check(config, config.validation, sample)
    return sample


def _sample(source: Source, count: int) -> list[int]:
    """Returns the indexes of a sample, which is the same on every host."""
    return sorted(np.random.default_rng(0).permutation(len(source))[:count].tolist())


def _check(config: TrainConfig, name: str, source: Source) -> None:
    """Refuses a set with no usable picture. It checks a sample, so that a large set does not delay the start."""
    usable, warning = survey(source, _sample(source, _CHECKED_IMAGES), config.crop // 4)
    if not usable:
        raise MlicError(f"{name}: {warning}")
    if warning:
        announce(f"mlic: warning: {name}: {warning}")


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
    """Returns this process's rows of a global batch."""
    index = jax.process_index()
    count = jax.process_count()
    return slice(index * rows // count, (index + 1) * rows // count)


def globally(batch: Batch, split: NamedSharding) -> Batch:
    return jax.tree.map(lambda rows: jax.make_array_from_process_local_data(split, rows), batch)


def training_batches(config: TrainConfig, source: Source | Dataset, step: int, position: int) -> Iterator[Batch]:
    """Returns this process's share of each batch, after `step` steps and `position` examples."""
    if isinstance(source, Dataset):
        return source.batches(config.seed, position, config.batch_size, _share(config.batch_size), config.threads)
    return _training_crops(config, source, step, position)


def crops_of(config: TrainConfig, source: Source, size: int) -> Crops:
    """Returns the random crops that the run trains on."""
    return Crops(source, size, config.seed, config.jpeg_short_side, config.flips)


def _training_crops(config: TrainConfig, source: Source, step: int, position: int) -> Iterator[Batch]:
    while True:
        crops = crops_of(config, source, config.crop_at(step))
        for batch in crops.batches(position, config.batch_size, _share(config.batch_size), config.threads):
            yield batch
            step += 1
            position += config.batch_size
            if config.crop_at(step) != crops.size:
                break


class Prefetch:
    """Holds `count` batches. If the next cannot be read, they carry the run to a step where every host can stop."""

    def __init__(self, batches: Iterator[Batch], count: int) -> None:
        self._batches = batches
        self._held = collections.deque(itertools.islice(batches, count))
        self.lost: BucketError | ExampleError | None = None

    def __iter__(self) -> Iterator[Batch]:
        while self._held:
            yield self._held.popleft()
            try:
                self._held.extend(itertools.islice(self._batches, 0 if self.lost else 1))
            except (BucketError, ExampleError) as error:
                self.lost = error


def validation_example(config: TrainConfig, source: Source | Dataset | None) -> Example:
    return source.example if isinstance(source, Dataset) else Example((config.crop, config.crop, 3))


def validation_batches(config: TrainConfig, source: Source | Dataset, split: NamedSharding, parts: int) -> list[Batch]:
    """Returns fixed crops or examples, in that many parts of a batch. Without a validation set, one batch will do."""
    rows = config.batch_size // config.accumulate
    count = round_up(_VALIDATION_CROPS, rows) if config.validation else rows
    rows = config.batch_size // parts
    if isinstance(source, Dataset):
        batches = source.batches(0, 0, rows, _share(rows), config.threads)
    else:
        batches = Crops(source, config.crop, 0, config.jpeg_short_side).batches(0, rows, _share(rows), config.threads)
    return [globally(next(batches), split) for _ in range(ceil_div(count, rows))]
