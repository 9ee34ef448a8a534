"""A user's own distortions, and the names that a config and a training folder know them by."""

import functools
from collections.abc import Callable

from jax import Array

from mlic_jax.errors import MlicError
from mlic_jax.model.schema import require

Distortion = Callable[[Array, Array], Array]  # from x and x̂, one value for each image
_METRICS = ("mse", "ms-ssim")
_added: dict[str, Distortion] = {}


def register_distortion(name: str, distortion: Distortion) -> None:
    """Lets a config pick your own loss, with `distortion = name`. A run then minimises bpp + λ · distortion.

        def absolute_error(x, x_hat):
            return 255 * jnp.abs(x - x_hat).mean(axis=(1, 2, 3))

        mlic_jax.register_distortion("l1", absolute_error)

    Args:
        name: recorded with the run, which resumes only under the same one. The weights load without it.
        distortion: a JAX function that takes x and x̂ [b, h, w, 3], on a scale of 0 to 1, to [b]. Lower is better.
    """
    own = isinstance(name, str) and name and name not in _METRICS
    require(own, "a distortion's name", f"text other than {' and '.join(_METRICS)}", name)
    require(callable(distortion), "a distortion", "a function of x and x_hat", distortion)
    _added[name] = distortion


def find(name: str) -> Distortion | None:
    """None for no name. A name only ever picks from this table: nothing that a file names is imported."""
    if name in _METRICS:
        raise MlicError(f"distortion names a loss of your own; for {name}, set model.metric")
    if name and name not in _added:
        known = f" (these are: {', '.join(map(repr, _added))})" if _added else ""
        raise MlicError(
            f"distortion {name!r} is not registered{known}. "
            "First import the module that calls register_distortion, or name it with --plugin"
        )
    return _added.get(name)


def name_of(distortion: Distortion) -> str:
    """What a run records of a function that it was handed."""
    while isinstance(distortion, functools.partial):
        distortion = distortion.func
    return getattr(distortion, "__name__", type(distortion).__name__)
