"""How PyTorch and CompressAI lay out a layer's tensors. `layers.from_torch` and the checkpoint importer both use it."""

import numpy as np

# For `re.sub`: from each release's names for the tensors of an `EntropyBottleneck` to the oldest, such as "_matrix0".
PRIOR_SPELLINGS = [(r"_?matrices\.", "_matrix"), (r"_?biases\.", "_bias"), (r"_?factors\.", "_factor")]


def kernel(weight: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Returns a convolution's weight as Flax's kernel [k, k, in, out], or a linear layer's as [in, out]."""
    if transposed:
        return weight.transpose(2, 3, 0, 1)[::-1, ::-1]
    return weight.transpose(2, 3, 1, 0) if weight.ndim == 4 else weight.T


def medians(quantiles: np.ndarray) -> np.ndarray:
    """Returns each channel's median, from an `EntropyBottleneck`'s quantiles [channels, 1, 3]."""
    return quantiles[:, 0, 1]
