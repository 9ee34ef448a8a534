"""Perceptual distances on VGG-16's features, as scores and as losses. They need the `[perceptual]` extra.

Each takes two batches [b, h, w, 3] in [0, 1] to [b], and lower is better. They are plain JAX functions.

    perceptual.lpips(x, x_hat)

`jax.jit` compiles the arrays that a function closes over into the program, and VGG's are 59 MB. So hand them to a
compiled training step as an argument:

    @jax.jit
    def step(params, x, vgg):
        ... perceptual.lpips(x, x_hat, weights=vgg) ...

    vgg = perceptual.weights()
    step(params, x, vgg)
"""

from mlic_jax.perceptual.distances import dists, lpips, wasserstein
from mlic_jax.perceptual.pretrained import weights

__all__ = ["dists", "lpips", "wasserstein", "weights"]
