"""The model inside a Flax NNX module. Linen's `apply` is a pure function, so its weights are plain `nnx.Param`s."""

import jax
import jax.numpy as jnp
from flax import nnx
from flax.traverse_util import flatten_dict, unflatten_dict

import mlic_jax


class Compressor(nnx.Module):
    def __init__(self, codec: mlic_jax.Codec) -> None:
        self.model = mlic_jax.MLIC(codec.config)
        weights = flatten_dict(codec.params, sep="/")
        self.weights = nnx.Dict({name: nnx.Param(jnp.asarray(value)) for name, value in weights.items()})

    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        params = unflatten_dict({name: weight[...] for name, weight in self.weights.items()}, sep="/")
        out = self.model.apply({"params": params}, x, quality=4)
        return out.x_hat, out.y_bits.sum() + out.z_bits.sum()


x = jnp.linspace(0, 1, 64 * 64 * 3).reshape(1, 64, 64, 3)
x_hat, bits = nnx.jit(Compressor.__call__)(Compressor(mlic_jax.load()), x)  # nnx.grad works in the same way
assert jnp.abs(x_hat - x).mean() < 0.02
print(f"{bits / 64**2:.3f} bits per pixel")
