"""What the priors and the coding tables share. It takes any arrays, and imports no JAX."""

from collections.abc import Callable
from typing import Any

from .config import Params

LOWEST_SCALE = 0.11
TABLES_PER_OCTAVE = 16  # a file codes y under the nearest of these scales, from the lowest up
LOGISTIC_SLOPE = 2.5  # makes a zero at the lowest scale about as cheap as under the normal distribution
PRIOR_WIDTHS = (1, 3, 3, 3, 3, 1)


def cumulative_logits(params: Params, z: Any, softplus: Callable, tanh: Callable) -> Any:
    """Returns the logit of z's CDF, for z [..., channels] (Ballé et al. 2018, appendix 6.1).

    The coding tables come from here, so the order of these sums is part of the file format.
    """
    t = z[..., None]
    for k, inputs in enumerate(PRIOR_WIDTHS[:-1]):
        matrix = softplus(params[f"matrix{k}"])
        t = sum((matrix[..., j] * t[..., j, None] for j in range(inputs)), params[f"bias{k}"])
        if f"factor{k}" in params:
            t = t + tanh(params[f"factor{k}"]) * tanh(t)
    return t[..., 0]
