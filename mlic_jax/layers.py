"""The layers of learned codecs, with PyTorch's conventions, for Linen and arrays [b, h, w, c].

    from mlic_jax import layers

    g_a = nn.Sequential([layers.Conv(128, 5, stride=2), layers.GDN(), layers.Conv(192, 5, stride=2)])
    params = layers.from_torch(g_a, mlic_jax.read_torch("theirs.pth.tar"), "g_a")

Flax's own layers differ where a port cannot afford it: "SAME" pads one side at stride 2, and PyTorch pads both.
Files depend on the order of the operations that lead to a distribution, so these formulas do not change.
"""

import functools
import re
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax import torch_layouts
from mlic_jax.distributions import Factorized
from mlic_jax.errors import MlicError
from mlic_jax.model.layers import gdn_weights
from mlic_jax.ops import checkerboard, convolution, resampling
from mlic_jax.ops.convolution import from_blocks, pixel_shuffle, to_blocks

__all__ = [
    "GDN", "Conv", "ConvTranspose", "Dense", "Subpixel",
    "checkerboard", "from_blocks", "from_torch", "leaky_relu", "pixel_shuffle", "to_blocks",
]  # fmt: skip
Pair = int | tuple[int, int]  # one number for both sides, or (down, across)
_LAYOUT = "NHWC", "HWIO", "NHWC"
_UNIFORM = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")  # how PyTorch's kernels start

Dense = functools.partial(nn.Dense, kernel_init=_UNIFORM)  # `nn.Linear`, or a 1×1 convolution


def leaky_relu(x: Array, slope: float = 0.01) -> Array:
    """Returns x where it is positive, and slope · x elsewhere."""
    return jnp.where(x < 0, slope * x, x)


def _pair(value: Pair) -> np.ndarray:
    return np.broadcast_to(value, 2)


class Conv(nn.Module):
    """PyTorch's `Conv2d`: out[i] = bias + Σ_k kernel[k] · x[stride · i + dilation · k − padding], along both sides.

        y = layers.Conv(192, 5, stride=2)(x)  # CompressAI's conv(…, 192)

    Attributes:
        features: the output's channels.
        size: the kernel's side. This and the next three are each a number, or a pair (down, across).
        stride: the step between outputs.
        padding: the zeros on each side. By default it is dilation · (size − 1) // 2, where PyTorch's is 0.
        dilation: the step between the kernel's taps.
        groups: how many parts the channels are cut into, each with its own kernel. One a channel is depthwise.
        use_bias: whether there is a bias.
    """

    features: int
    size: Pair = 3
    stride: Pair = 1
    padding: Pair | None = None
    dilation: Pair = 1
    groups: int = 1
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Array) -> Array:
        channels = x.shape[-1]
        if channels % self.groups or self.features % self.groups:
            raise MlicError(
                f"Conv's {self.groups} groups must divide its {channels} inputs and {self.features} outputs"
            )
        size, stride, dilation = map(_pair, (self.size, self.stride, self.dilation))
        padding = dilation * (size - 1) // 2 if self.padding is None else _pair(self.padding)
        kernel = self.param("kernel", _UNIFORM, (*size.tolist(), channels // self.groups, self.features)).astype(
            x.dtype
        )
        keeps_size = size[0] == size[1] and all(stride * dilation == 1) and all(2 * padding + 1 == size)
        if keeps_size and self.groups == 1:  # these two have quicker forms on the CPU
            y = convolution.conv(x, kernel)
        elif keeps_size and self.groups == channels == self.features:
            y = convolution.depthwise(x, kernel)
        else:
            sides = [(each, each) for each in padding.tolist()]
            y = lax.conv_general_dilated(
                x, kernel, stride.tolist(), sides, None, dilation.tolist(), _LAYOUT, self.groups
            )
        return y + self.param("bias", nn.initializers.zeros, (self.features,)) if self.use_bias else y


class ConvTranspose(nn.Module):
    """PyTorch's `ConvTranspose2d`. A side of n becomes (n − 1) · stride + size − 2 · padding + output_padding.

        x_hat = layers.ConvTranspose(3, 5, stride=2)(y)  # CompressAI's deconv(…, 3), which doubles the resolution

    Attributes:
        features: the output's channels.
        size: the kernel's side. This and the next three are each a number, or a pair (down, across).
        stride: the step between inputs, in the output.
        padding: what is cut from each side. By default it is (size − 1) // 2, where PyTorch's is 0.
        output_padding: what is added at the end. By default it is what makes n into stride · n, if any below the
            stride does, and else 0. PyTorch's is 0.
        use_bias: whether there is a bias.
    """

    features: int
    size: Pair = 3
    stride: Pair = 1
    padding: Pair | None = None
    output_padding: Pair | None = None
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Array) -> Array:
        size, stride = map(_pair, (self.size, self.stride))
        padding = (size - 1) // 2 if self.padding is None else _pair(self.padding)
        short = stride + 2 * padding - size  # of stride · n
        extra = short * ((short > 0) & (short < stride)) if self.output_padding is None else _pair(self.output_padding)
        kernel = self.param("kernel", _UNIFORM, (*size.tolist(), x.shape[-1], self.features)).astype(x.dtype)
        if 2 <= size[0] == size[1] <= 5 and all((stride == 2) & (padding == (size - 1) // 2) & (extra == short)):
            y = resampling.conv_up(x, kernel)  # which is quicker on the CPU
        else:
            before = size - 1 - padding
            sides = list(zip(before.tolist(), (before + extra).tolist(), strict=True))
            y = lax.conv_general_dilated(x, kernel, (1, 1), sides, stride.tolist(), None, _LAYOUT)
        return y + self.param("bias", nn.initializers.zeros, (self.features,)) if self.use_bias else y


class Subpixel(nn.Module):
    """A convolution to factor² · features channels, then PyTorch's `PixelShuffle`.

        x = layers.Subpixel(192)(x)  # CompressAI's subpel_conv3x3(…, 192, 2)

    Attributes:
        features: the output's channels.
        factor: how many times longer each side becomes.
        size: the kernel's side.
    """

    features: int
    factor: int = 2
    size: int = 3

    @nn.compact
    def __call__(self, x: Array) -> Array:
        return pixel_shuffle(Conv(self.factor**2 * self.features, self.size, name="wide")(x), self.factor)


class GDN(nn.Module):
    """Generalized divisive normalization (Ballé et al. 2016): x_i / √(β_i + Σ_j γ_ij x_j²), over the channels.

        x = layers.GDN()(x)

    As in CompressAI, β and γ are stored as square roots, and β is at least 10⁻⁶.

    Attributes:
        inverse: multiplies by the root, as a synthesis transform does.
    """

    inverse: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        # MLIC++'s GDN has the same weights, and another order of operations. Stored files depend on both orders.
        beta, gamma = gdn_weights(self, x.shape[-1])
        norm = jnp.sqrt(beta + (x * x) @ gamma.T)
        return x * norm if self.inverse else x / norm


def from_torch(layer: Any, tensors: Mapping[str, np.ndarray], name: str) -> dict[str, Any]:
    """Returns a layer's `params`, from the tensors of its PyTorch counterpart.

        params["prior"] = layers.from_torch(d.Factorized, tensors, "entropy_bottleneck")

    Args:
        layer: a class or an instance. It is one of this module's; `d.Factorized`, for CompressAI's `EntropyBottleneck`;
            Flax's `Dense`, `LayerNorm` or `GroupNorm`; or an `nn.Sequential` of those and of plain functions.
        tensors: what `mlic_jax.read_torch` gave.
        name: the counterpart's name there, such as "g_a.0".
    """

    def tensor(own_name: str) -> np.ndarray:
        if prefix + own_name not in tensors:
            raise MlicError(f"missing tensor {prefix + own_name!r}, which a {kind.__name__} needs")
        return np.asarray(tensors[prefix + own_name], np.float32)

    prefix = f"{name}." if name else ""
    kind = nn.Dense if layer is Dense else layer if isinstance(layer, type) else type(layer)
    bias = {"bias": tensor("bias")} if prefix + "bias" in tensors else {}
    if isinstance(layer, nn.Sequential):
        modules = {i: each for i, each in enumerate(layer.layers) if isinstance(each, nn.Module)}
        return {f"layers_{i}": from_torch(each, tensors, f"{prefix}{i}") for i, each in modules.items()}
    if issubclass(kind, Conv | ConvTranspose):
        return {"kernel": torch_layouts.kernel(tensor("weight"), issubclass(kind, ConvTranspose))} | bias
    if issubclass(kind, Subpixel):
        return {"wide": from_torch(Conv, tensors, f"{prefix}0")}
    if issubclass(kind, GDN):
        return {"beta": tensor("beta"), "gamma": tensor("gamma")}
    if issubclass(kind, nn.Dense):
        return {"kernel": tensor("weight").reshape(len(tensor("weight")), -1).T} | bias
    if issubclass(kind, nn.LayerNorm | nn.GroupNorm):
        return {"scale": tensor("weight")} | bias
    if not issubclass(kind, Factorized):
        raise MlicError(f"from_torch does not know {kind.__name__}; call it for each of the layers within {name!r}")
    for theirs, oldest in torch_layouts.PRIOR_SPELLINGS:
        tensors = {re.sub(rf"(?<=^{re.escape(prefix)}){theirs}", oldest, each): tensors[each] for each in tensors}
    if f"{prefix}_matrix5" in tensors:
        raise MlicError(f"{name!r} has more layers than Factorized, whose filters are (3, 3, 3, 3)")
    params = {"medians": torch_layouts.medians(tensor("quantiles"))}
    params |= {f"matrix{k}": tensor(f"_matrix{k}") for k in range(5)}
    params |= {f"bias{k}": tensor(f"_bias{k}")[..., 0] for k in range(5)}
    return params | {f"factor{k}": tensor(f"_factor{k}")[..., 0] for k in range(4)}
