"""A set of images, with all that is done for each point of a curve on it."""

import functools
import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Any

from mlic_jax import __version__
from mlic_jax.data.sources import Source
from mlic_jax.evaluation import scores, sharing
from mlic_jax.evaluation.gallery import Gallery
from mlic_jax.evaluation.scores import Extras, Row
from mlic_jax.storage.files import write_bytes

Score = Callable[[Source, Extras], list[Row]]


class Bench:
    """Scores by `metrics` too. Decoded pictures go to `gallery`, and `memory` is a folder that keeps scores."""

    def __init__(
        self, source: Source, metrics: Sequence[str] = (), gallery: Gallery | None = None, memory: Any = None
    ) -> None:
        self.source, self.metrics, self._gallery, self._memory = source, metrics, gallery, memory

    @functools.cached_property
    def identities(self) -> list[Row]:
        return scores.identities(self.source)

    def rows(self, point: str, made_by: str, score: Score) -> list[Row]:
        """One for each image. `point` names the pictures' folder. With `made_by`, it must identify the codec."""
        if self._memory is None:
            return self._score(point, score)
        key = json.dumps([__version__, point, made_by, self.metrics, self.identities])
        path = self._memory / f"{point}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
        try:
            return json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            rows = self._score(point, score)
        if sharing.leads():
            write_bytes(path, json.dumps(rows).encode())
        return rows

    def _score(self, point: str, score: Score) -> list[Row]:
        save = self._gallery.saver(point) if self._gallery else None
        return sharing.over_images(self.source, lambda part: score(part, Extras(self.metrics, save)))
