"""A set of pictures, the metrics that are taken on it, and the curves that models are set against."""

import contextlib
import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from mlic_jax import progress
from mlic_jax.data.benchmark_sets import local_folder, open_dataset
from mlic_jax.errors import MlicError
from mlic_jax.evaluation import classical, registry, results, scores, sharing, whole_set
from mlic_jax.evaluation.curves import Curve
from mlic_jax.evaluation.gallery import Gallery
from mlic_jax.evaluation.scores import Outcome, Row, Scored, Trial
from mlic_jax.evaluation.vtm import Vtm
from mlic_jax.images.picture import Picture
from mlic_jax.runtime import workload
from mlic_jax.storage.files import walk

_USUAL_ANCHORS = {
    "kodak": ["JPEG", "WebP", "AVIF 4:4:4", "BPG 4:4:4", "VTM-18.0", "VTM (CompressAI)"],
    "tecnick": ["VTM-18.0"],
    "clic": ["VTM-17.0"],
}


class Bench:
    """Opening one refuses what it can, before any long work. The arguments are `mlic eval`'s flags."""

    def __init__(
        self,
        dataset: str,
        data_dir: str | None = None,
        metrics: Sequence[str] = (),
        anchors: Sequence[str] = (),
        measure: Sequence[str] = (),
        vtm: Path | None = None,
    ) -> None:
        self.metrics = registry.checked(metrics)
        self._classical = [name for name in dict.fromkeys(measure) if name != "vtm"]
        for name in self._classical:
            classical.check(name)
        self._vtm = Vtm(vtm) if vtm else None
        self.dataset, self.source = open_dataset(dataset, data_dir, may_prepare=sharing.count() == 1)
        self.folder = local_folder(dataset, data_dir)
        self.anchors = [self._anchor(name) for name in anchors or _USUAL_ANCHORS.get(self.dataset, [])]
        self._digests: dict[str, str] = {}

    def peers(self, high: bool) -> list[classical.Sweep]:
        """Returns the codecs to measure. With `high`, they reach as far as qualities past 6."""
        sweeps = [classical.Sweep.of(name, high) for name in self._classical]
        return [*sweeps, self._vtm.sweep(high)] if self._vtm else sweeps

    def _anchor(self, name: str) -> Curve:
        if not results.is_file_name(name):
            return results.published(self.dataset, name)
        file = results.read(name)
        file.check_images(self._images)
        return file.curve

    @functools.cached_property
    def _images(self) -> results.Images:
        def identity(index: int) -> Row:
            return scores.identity(self.source.name(index), scores.read_image(self.source, index))

        rows = workload.spread(identity, range(len(self.source)), "reading", "image")
        return results.Images.of(self.dataset, list(rows))

    def check_outside(self, *outputs: Path) -> None:
        """Pictures that were written among the set would be scored by the next run."""
        if self.folder is None:
            return
        listed = {part for file in walk(self.folder) for part in (file, *file.parents)}
        places = {Path(os.path.realpath(part)) for part in listed if part.is_relative_to(self.folder)}  # links too
        for output in outputs:
            real = Path(os.path.realpath(output))
            if not places.isdisjoint((real, *real.parents)):
                raise MlicError(f"{output} is inside {self.folder}, so a later run would score it; write it elsewhere")
            if any(place.is_relative_to(real) for place in places):
                raise MlicError(f"{output} holds the images that are to be scored; give it a folder of its own")

    def run(
        self, label: str, trial: Trial, points: Sequence[str], gallery: Gallery | None = None, timed: bool = True
    ) -> list[Scored]:
        """Scores the set at each of a codec's points. While a picture is timed, nothing else runs."""
        of_set = [name for name in self.metrics if registry.METRICS[name].whole_set]
        of_each = [name for name in self.metrics if name not in of_set]

        def rows_of(index: int) -> list[Row]:
            name = self.source.name(index)
            image = scores.read_image(self.source, index)

            def row(work: tuple[str, Outcome]) -> Row:
                point, outcome = work
                if gallery:
                    gallery.save(point, name, Picture(outcome.decoded).rgb())
                if decoded:
                    decoded.add(point, index, Picture(outcome.decoded).rgb())
                return scores.row(name, image, outcome, of_each)

            try:
                return list(workload.spread(row, list(zip(points, trial(image), strict=True)), "scoring", "point"))
            except MlicError as error:
                raise MlicError(f"{name}: {error}") from error

        def share(indexes: Sequence[int]) -> Iterable[list[Row]]:
            if timed:
                return map(rows_of, progress.track(indexes, label, "image"))
            return workload.spread(rows_of, indexes, label, "image")

        decoded = whole_set.Decoded(self.source) if of_set else None
        if decoded:  # which needs every picture on one host
            with contextlib.closing(decoded):
                by_image = sharing.on_first_host(len(self.source), share)
                set_scores = sharing.on_first_host(
                    len(points), lambda some: [decoded.score(points[i], of_set) for i in some]
                )
        else:
            by_image = sharing.over_images(len(self.source), share)
            set_scores = [{} for _ in points]
        for first, *_ in by_image:
            if self._digests.setdefault(first["image"], first["digest"]) != first["digest"]:
                raise MlicError(f"{first['image']} changed while the set was being scored; run this again")
        return list(map(Scored, map(list, zip(*by_image, strict=True)), set_scores))
