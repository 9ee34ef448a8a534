"""PyTorch running the full model's dense convolutions on 768×512 pixels, and nothing else. It needs PyTorch.

There are no activations, no attention and no entropy coding, so any PyTorch MLIC++ is slower than this. Each layer runs
in float32, channels last, at every position, as the authors' model runs it. Prints seconds as JSON.
"""

import collections
import json
import time
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import torch

from mlic_jax import MLIC, ModelConfig
from mlic_jax.model.layers import Conv
from mlic_jax.weights.architectures import architecture_of

HEIGHT, WIDTH = 512, 768
PARTS = {"g_a": "encode", "h_a": "encode", "g_s": "decode"}  # the rest run both ways


def layers() -> list[tuple[str, int, int, int, int, int, int]]:
    """The part, the input's height, width and channels, and the layer's features, size and stride."""
    found, shapes = [], architecture_of(ModelConfig()).param_shapes()

    def note(call: Callable[..., Any], arguments: Any, options: Any, context: Any) -> Any:
        layer = context.module
        if isinstance(layer, Conv) and context.method_name == "__call__":
            _, height, width, channels = arguments[0].shape
            if "fusion" in layer.path:  # a 5×5 convolution for the authors
                found.append(("mem", height, WIDTH // 16, channels // 25, layer.features, 5, 1))
            elif "local" not in layer.path:  # whose other layers are linear ones
                width = WIDTH // 16 if layer.path[0] == "mem" else width
                found.append((layer.path[0], height, width, channels, layer.features, layer.size, layer.stride))
        return call(*arguments, **options)

    with nn.intercept_methods(note):
        x = jax.ShapeDtypeStruct((1, HEIGHT, WIDTH, 3), "float32")
        jax.eval_shape(MLIC(ModelConfig()).apply, {"params": shapes}, x)
    return found


def seconds(height: int, width: int, channels: int, features: int, size: int, stride: int) -> float:
    x, kernel = (
        torch.rand(shape).contiguous(memory_format=torch.channels_last)
        for shape in ((1, channels, height, width), (features, channels, size, size))
    )
    best = float("inf")
    for _ in range(3):
        start = time.perf_counter()
        torch.nn.functional.conv2d(x, kernel, None, stride, size // 2)
        best = min(best, time.perf_counter() - start)
    return best


if __name__ == "__main__":
    totals = collections.Counter()
    for part, *sizes in layers():
        totals[PARTS.get(part, "both")] += seconds(*sizes)
    print(json.dumps({way: totals[way] + totals["both"] for way in ("encode", "decode")}))
