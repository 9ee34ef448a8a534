"""The scores that `--metric` may name, beyond PSNR and MS-SSIM. Each imports what it needs when it is called."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.errors import MlicError, first_line
from mlic_jax.model.registry import Registry
from mlic_jax.model.schema import require
from mlic_jax.runtime import forks

Function = Callable[[Any, Any], Any]
PERCEPTUAL = ("lpips", "dists", "wasserstein")
_BUILT_IN = ("ssimulacra2", *PERCEPTUAL)
_ALWAYS_SCORED = ("psnr", "psnr-rgb", "ms-ssim", "ms-ssim-rgb", "ms-ssim-db", "ms_ssim")
_OTHER_COLUMNS = ("bpp", "bytes", "image", "images", "digest", "label", "model", "model_id", "quality")
_TIMES = ("encoding_time", "decoding_time")
_WASSERSTEIN_PIXELS = 2048 * 2048
_one_at_a_time = forks.Lock()


class Metric(NamedTuple):
    function: Function
    lower_is_better: bool = False
    concurrent: bool = False  # a user's metric need not be safe in threads, and VGG takes every core by itself
    whole_set: bool = False


METRICS: Registry[Metric] = Registry("metric", "register_metric", dict.fromkeys(_BUILT_IN, __name__))


def register_metric(name: str, metric: Function, lower_is_better: bool = False, whole_set: bool = False) -> None:
    """Lets `mlic eval --metric NAME` give your own score, with its column, BD-rate and plot.

        def worst_error(original, decoded):
            return np.abs(original - decoded.astype(int)).max()

        mlic_jax.register_metric("worst", worst_error, lower_is_better=True)

    Args:
        name: its key in results files, which open without it being registered.
        metric: takes the original and the decoded picture, both uint8 [h, w, 3], to a number, or to None if that
            picture has no score.
        lower_is_better: true for a distance. Results files record it.
        whole_set: true for a score of all pictures together, such as FID or KID. `metric` then takes two iterables,
            of the original and of the decoded pictures, in the same order. They read one picture at a time.
    """
    require(isinstance(name, str) and name.strip(), "a metric's name", "text", name)
    require(callable(metric), "a metric", "a function of the original and the decoded picture", metric)
    require(isinstance(lower_is_better, bool), "lower_is_better", "True or False", lower_is_better)
    require(isinstance(whole_set, bool), "whole_set", "True or False", whole_set)
    if name.lower() in (*_BUILT_IN, *_ALWAYS_SCORED, *_OTHER_COLUMNS, *_TIMES):
        raise MlicError(f"results already have a column called {name!r}; give the metric another name")
    METRICS.add(name, Metric(metric, lower_is_better, whole_set=whole_set))


def checked(names: Sequence[str]) -> tuple[str, ...]:
    """Returns each name once. Whatever the metrics need is fetched now, before any picture is coded."""
    wanted = (name.lower() if name.lower() in _BUILT_IN else name for name in names)
    chosen = tuple(dict.fromkeys(name for name in wanted if name.lower() not in _ALWAYS_SCORED))
    for name in chosen:
        METRICS.check(name)
    if set(chosen) & set(PERCEPTUAL):
        from mlic_jax import perceptual

        perceptual.weights()
    return chosen


def score(name: str, original: Any, decoded: Any) -> float | None:
    """Scores a picture or a whole set. The metric gets copies, so it cannot change what the others see."""
    metric = METRICS[name]
    try:
        with contextlib.nullcontext() if metric.concurrent else _one_at_a_time.held():
            value = metric.function(copy.copy(original), copy.copy(decoded))
    except Exception as error:  # a user's code may raise anything, and other hosts wait for this one
        raise MlicError(f"the metric {name} raised {type(error).__name__}: {first_line(error)}") from error
    if value is None:
        return None
    if hasattr(value, "item") and math.prod(value.shape) == 1:  # from NumPy, JAX or PyTorch
        value = value.item()
    if not isinstance(value, int | float) or not math.isfinite(value):
        given = value if isinstance(value, float) else getattr(value, "shape", type(value).__name__)
        raise MlicError(f"the metric {name} must return one finite number, not {given}")
    return float(value)


def _ssimulacra2(original: np.ndarray, decoded: np.ndarray) -> float | None:
    from mlic_jax.evaluation.ssimulacra2 import ssimulacra2

    return ssimulacra2(original, decoded)


def _perceptual(name: str, original: np.ndarray, decoded: np.ndarray) -> float | None:
    import jax

    from mlic_jax.perceptual import distances
    from mlic_jax.runtime.programs import usual_settings

    if min(original.shape[:2]) < (distances.WASSERSTEIN_MIN_SIDE if name == "wasserstein" else distances.MIN_SIDE):
        return None
    if name == "wasserstein" and original.size // 3 > _WASSERSTEIN_PIXELS:
        raise MlicError(f"it holds a picture's features whole, so it takes at most {_WASSERSTEIN_PIXELS:,} pixels")
    with usual_settings(), jax.default_matmul_precision("highest"):
        return getattr(distances, name)(original[None] / np.float32(255), decoded[None] / np.float32(255)).item()


METRICS.add("ssimulacra2", Metric(_ssimulacra2, concurrent=True), __name__)
for _name in PERCEPTUAL:
    METRICS.add(_name, Metric(functools.partial(_perceptual, _name), lower_is_better=True), __name__)
