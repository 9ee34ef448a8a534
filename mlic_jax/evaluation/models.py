"""Scores models on a bench: the function behind `mlic eval` and `mlic sweep`."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from mlic_jax import progress
from mlic_jax.coding.coders import coder_for
from mlic_jax.coding.encoder import encode
from mlic_jax.coding.options import Options
from mlic_jax.coding.picture import PictureCoder
from mlic_jax.errors import MlicError
from mlic_jax.evaluation import estimates, results, scores, sharing
from mlic_jax.evaluation.bench import Bench
from mlic_jax.evaluation.gallery import Gallery
from mlic_jax.evaluation.report import Point, Report, compare
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import TRAINED_QUALITIES
from mlic_jax.runtime import backend, programs, threads
from mlic_jax.weights.store import EMBEDDED_MODELS, read_model
from mlic_jax.weights.tensors import Model, model_id

Mode = Literal["portable", "on-device", "estimate"]
RATES: dict[Mode, str] = {
    "portable": "from real files",
    "on-device": "from real files, coded on the device",
    "estimate": "estimated from likelihoods",
}
_MARKS: dict[Mode, str] = {"portable": "", "on-device": " (on device)", "estimate": " (estimated)"}


class Settings(NamedTuple):
    mode: Mode = "portable"
    qualities: Sequence[float] = ()  # for variable-rate models; by default 1 to 6
    options: Options = Options()
    coder: str = "lax"


class _Entry(NamedTuple):
    """A model that has been checked. Its weights are not held, since a curve's may not fit in memory together."""

    source: str | None
    qualities: list[float | None]
    points: list[str]  # a name for each quality, which can be a folder's
    undecodable: bool


def evaluate(
    bench: Bench,
    models: Sequence[str] = (),
    settings: Settings = Settings(),  # noqa: B008
    name: str | None = None,
    gallery: Gallery | None = None,
) -> Report:
    """Scores the models as one curve, against the bench's anchors. With no model, it scores the embedded one."""
    read = functools.lru_cache(1)(read_model)
    high = max(settings.qualities, default=0) > TRAINED_QUALITIES[1]
    peers = bench.peers(high)
    taken = [point for peer in peers for point in peer.points]
    sources: list[str | None] = [*models] or [None]
    entries = [_entry(source, read(source), settings, len(sources) == 1, taken) for source in sources]
    if settings.qualities and all(entry.qualities == [None] for entry in entries):
        raise MlicError("-q is for variable-rate models, and each model here has one fixed rate; leave it out")
    if gallery:
        bench.check_outside(*(gallery.folder / point for point in taken))
        gallery.clear(taken)
        sharing.wait_for_all()

    points = []
    for entry in progress.track(entries, "models", "model"):
        points += _points(bench, entry, read(entry.source), settings, gallery)
    points.sort(key=lambda point: point.means()["bpp"])
    measured = [
        results.curve_of(
            peer.name, bench.run(peer.name, peer.trial, peer.points, gallery, peer.timed), bench.metrics, peer.how
        )
        for peer in peers
    ]

    name = name or ", ".join(Path(model).name for model in models) or "mlic-jax embedded"
    name += " (estimated, not decodable)" if any(entry.undecodable for entry in entries) else _MARKS[settings.mode]
    curve = results.curve_of(name, [point.scored for point in points], bench.metrics)
    comparisons = compare(curve, [*bench.anchors, *measured]) if sharing.leads() else []
    method = _method(settings, points)
    return Report(bench.dataset, method, bench.metrics, points, curve, bench.anchors, measured, comparisons)


def _entry(source: str | None, model: Model, settings: Settings, alone: bool, taken: list[str]) -> _Entry:
    """Refuses settings that this model cannot take. Its points' names are added to `taken`."""
    settings.options.check(model.config)
    reason = None
    if settings.mode != "estimate":
        _coder(model, settings)
    elif reason := estimates.why_undecodable(model):  # it may have been trained so on purpose
        progress.say(f"mlic: warning: no file can reach these scores. {reason}", error=True)

    stem = Path(source or "embedded").name.strip(".").removesuffix(".safetensors").replace(":", "-") or "model"
    if not model.config.variable_rate:
        return _Entry(source, [None], [_claim(stem, taken)], bool(reason))
    first, last = TRAINED_QUALITIES
    qualities = dict.fromkeys(map(float, settings.qualities or range(first, last + 1)))
    points = [_claim(f"q{quality:g}" if alone else f"{stem}-q{quality:g}", taken) for quality in qualities]
    return _Entry(source, [*qualities], points, bool(reason))


def _claim(wanted: str, taken: list[str]) -> str:
    """Reserves a model's name. Two models may have one name, so the second gets a number."""
    name = wanted
    count = 1
    while name.casefold() in map(str.casefold, taken):
        count += 1
        name = f"{wanted}-{count}"
    taken.append(name)
    return name


def _coder(model: Model, settings: Settings) -> PictureCoder:
    return coder_for(model, settings.coder, portable=settings.mode != "on-device")


def _points(bench: Bench, entry: _Entry, model: Model, settings: Settings, gallery: Gallery | None) -> list[Point]:
    label = entry.source or "embedded"
    timed = settings.mode != "estimate"
    trial = _round_trips(model, entry.qualities, settings) if timed else estimates.estimates(model, entry.qualities)
    found = bench.run(label, trial, entry.points, gallery, timed)
    identity = model_id(model).hex()
    return [Point(label, identity, quality, scored) for quality, scored in zip(entry.qualities, found, strict=True)]


def _round_trips(model: Model, qualities: Sequence[float | None], settings: Settings) -> scores.Trial:
    coder = _coder(model, settings)

    def compress(quality: float | None, image: np.ndarray) -> bytes:
        return encode(coder, Picture(image), settings.options._replace(quality=quality))

    rates = [functools.partial(compress, quality) for quality in qualities]
    return scores.round_trips(rates, lambda data: coder.decode(data).pixels)


def _method(settings: Settings, points: Sequence[Point]) -> dict[str, Any]:
    embedded = {point.model_id for point in points} <= {model.id for model in EMBEDDED_MODELS.values()}
    compiled = settings.mode != "portable" or (backend.setting() if embedded else backend.mode()) == "always"
    return {
        "mode": settings.mode,
        "rates": RATES[settings.mode],
        "effort": settings.options.effort,
        "tune": settings.options.tune,
        "texture": settings.options.texture,
        "threads": threads.count(),
        "device": programs.device().device_kind if compiled else "cpu",
    }
