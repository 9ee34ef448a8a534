"""The scores that `--metric` may name, beyond PSNR and MS-SSIM."""

import contextlib
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mlic_jax.errors import MlicError, first_line
from mlic_jax.evaluation.ssimulacra2 import ssimulacra2
from mlic_jax.model.schema import require

Metric = Callable[[np.ndarray, np.ndarray], Any]
_ALWAYS_SCORED = ("psnr", "psnr-rgb", "ms-ssim", "ms-ssim-rgb", "ms-ssim-db", "ms_ssim")
_OTHER_COLUMNS = ("bpp", "bytes", "image", "images", "digest", "label", "model", "quality")
_TIMES = ("encoding_time", "decoding_time", "compilation_time")
_known: dict[str, Metric] = {"ssimulacra2": ssimulacra2}
BUILT_IN = tuple(_known)
_one_at_a_time = threading.Lock()  # a user's metric need not be safe in threads


def register_metric(name: str, metric: Metric) -> None:
    """Lets `mlic eval --metric NAME` give your own score, with its column, BD-rate and plot.

        def worst_error(original, decoded):
            return -np.abs(original - decoded.astype(int)).max()

        mlic_jax.register_metric("worst", worst_error)

    Args:
        name: its key in results files, which open without it being registered.
        metric: takes the original and the decoded picture, both uint8 [h, w, 3], to a number, or to None if that
            picture has no score. Higher is better, so negate a distance such as LPIPS.
    """
    require(isinstance(name, str) and name.strip(), "a metric's name", "text", name)
    require(callable(metric), "a metric", "a function of the original and the decoded picture", metric)
    if name.lower() in (*BUILT_IN, *_ALWAYS_SCORED, *_OTHER_COLUMNS, *_TIMES):
        raise MlicError(f"results already have a column called {name!r}; give the metric another name")
    _known[name] = metric


def checked(names: Sequence[str]) -> tuple[str, ...]:
    """Each name once. A name only ever picks from this table: nothing that it names is imported."""
    wanted = (name.lower() if name.lower() in BUILT_IN else name for name in names)
    chosen = tuple(dict.fromkeys(name for name in wanted if name.lower() not in _ALWAYS_SCORED))
    for name in chosen:
        if name not in _known:
            raise MlicError(
                f"there is no metric {name!r}; there are: {', '.join(_known)}. "
                "For your own, name the module that calls register_metric with --plugin"
            )
    return chosen


def score(name: str, original: np.ndarray, decoded: np.ndarray) -> float | None:
    """The metric gets copies, so it cannot change what the others see."""
    try:
        with contextlib.nullcontext() if name in BUILT_IN else _one_at_a_time:
            value = _known[name](original.copy(), decoded.copy())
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
