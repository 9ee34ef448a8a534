import functools

import numpy as np


@functools.cache
def narrow_weights(width=4):
    """VGG's layers and receptive field at a small width, with random numbers."""
    random = np.random.default_rng(0)

    def layer(inputs):
        kernel = random.normal(0, (2 / (9 * inputs)) ** 0.5, (3, 3, inputs, width))
        return {"kernel": kernel.astype(np.float32), "bias": random.uniform(0, 0.3, width).astype(np.float32)}

    stages = [[layer(3), layer(width)], *([layer(width) for _ in range(depth)] for depth in (2, 3, 3, 3))]
    alpha, beta = random.uniform(size=(2, 3 + 5 * width)).astype(np.float32)
    heads = list(random.uniform(size=(5, width)).astype(np.float32))
    return {"vgg": stages, "lpips": heads, "dists": {"alpha": alpha, "beta": beta}}
