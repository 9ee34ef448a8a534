"""Training crops. Example n of a run depends on the seed and n alone, whichever host or thread makes it."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import grain
import jax
import numpy as np
from PIL import Image

from mlic_jax.data.sources import Source
from mlic_jax.errors import MlicError
from mlic_jax.images.reading import read_picture

Batch = dict[str, Any]  # `image` uint8 [b, crop, crop, 3]; `number` and `bad_files` int32 [b]
_ATTEMPTS = 200


def shuffled_batches(
    row: Callable[[int, int], Batch], length: int, seed: int, start: int, batch_size: int, share: slice, threads: int
) -> Iterator[Batch]:
    """Endless batches from example `start` on. `row(n, index)` makes example n, from that index of the data."""
    order: Any = grain.MapDataset.range(length).shuffle(seed).repeat()
    rows = range(batch_size)[share]

    def at(position: int) -> Batch:
        number = start + position // len(rows) * batch_size + rows[position % len(rows)]
        return row(number, int(order[number]))

    threads = threads or min(os.cpu_count() or 1, 64)
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=max(4 * len(rows), threads))
    made = iter(grain.MapDataset.range(1 << 40).map(at).to_iter_dataset(options))
    while True:
        yield jax.tree.map(lambda *arrays: np.stack(arrays), *itertools.islice(made, len(rows)))


@dataclasses.dataclass(frozen=True)
class Crops:
    source: Source
    size: int
    seed: int
    jpeg_short_side: tuple[int, ...] = ()  # the range that larger JPEGs are scaled down to, to hide their artefacts
    flips: bool = False

    def batches(self, start: int, batch_size: int, share: slice = slice(None), threads: int = 0) -> Iterator[Batch]:
        """Endless batches from example `start` on. Only the rows in `share` of each are read."""
        return shuffled_batches(self._example, len(self.source), self.seed, start, batch_size, share, threads)

    def _example(self, number: int, index: int) -> Batch:
        random = np.random.default_rng([self.seed, number])
        for attempt in range(_ATTEMPTS):
            try:
                image = self._crop(self.source[index], random)
                return {"image": image, "number": np.int32(number % 2**31), "bad_files": np.int32(attempt)}
            except (MlicError, OSError) as error:
                last = f"{self.source.name(index)}: {error}"
                index = int(random.integers(len(self.source)))
        raise MlicError(f"{_ATTEMPTS} training images in a row could not be used. The last was {last}")

    def _crop(self, data: bytes, random: np.random.Generator) -> np.ndarray:
        # A large JPEG decodes far faster at a half, a quarter or an eighth of its size.
        pixels = read_picture(data, max(self.size, self.jpeg_short_side[1]) if self.jpeg_short_side else 0).rgb()
        short = min(pixels.shape[:2])
        if 4 * short < self.size:
            raise MlicError(f"a side of {short} pixels is too small for crops of {self.size}")
        if self.jpeg_short_side and data.startswith(b"\xff\xd8"):
            target = max(self.size, int(random.integers(self.jpeg_short_side[0], self.jpeg_short_side[1] + 1)))
            if target < short:
                size = (round(pixels.shape[1] * target / short), round(pixels.shape[0] * target / short))
                pixels = np.asarray(Image.fromarray(pixels).resize(size, Image.Resampling.BICUBIC))
        if short < self.size:
            pixels = np.pad(pixels, [*((0, max(self.size - n, 0)) for n in pixels.shape[:2]), (0, 0)], "symmetric")
        top, left = (random.integers(side - self.size + 1) for side in pixels.shape[:2])
        pixels = pixels[top : top + self.size, left : left + self.size]
        if self.flips:
            pixels = np.rot90(pixels[:, :: random.choice([1, -1])], int(random.integers(4)))
        return np.ascontiguousarray(pixels)
