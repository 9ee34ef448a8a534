"""The derived codec's reproducible part, against the same networks under `jit`.

    python -m benchmarks.derived

The model has about 6M parameters in stock Flax layers: transposed and depthwise convolutions, LayerNorm, attention,
GELU, a gate, and four passes with carried state, over a 32×48×320 latent. Times are CPU seconds, over all threads.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import mlic_jax
from benchmarks.common import best_time, report
from mlic_jax import distributions as d

SHAPE, WIDTH = (32, 48, 320), 256


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        t = nn.Conv(WIDTH, (3, 3), feature_group_count=WIDTH)(nn.LayerNorm()(x))
        gate, value = jnp.split(nn.Dense(4 * WIDTH)(t), 2, axis=-1)
        x += nn.Dense(WIDTH)(nn.gelu(gate) * value)
        windows = nn.LayerNorm()(x).reshape(len(x), 4, 8, 6, 8, WIDTH).swapaxes(2, 3)
        read = nn.MultiHeadAttention(8)(windows.reshape(-1, 64, WIDTH))
        return x + read.reshape(windows.shape).swapaxes(2, 3).reshape(x.shape)


class FourPasses(nn.Module):
    @nn.compact
    def __call__(self, y: jax.Array, code: Any) -> jax.Array:
        state = code(y[:, ::4, ::4, :192], d.Normal(0.0, 2.0))
        for _ in range(2):
            state = nn.gelu(nn.ConvTranspose(WIDTH, (3, 3), (2, 2))(state))
        rows, columns = np.indices(SHAPE[:2])[..., None]
        known = jnp.zeros_like(y)
        for number in range(4):
            state = Block()(state + nn.Conv(WIDTH, (3, 3) if number % 2 else (1, 1))(known))
            mean, scale = jnp.split(nn.Dense(2 * SHAPE[2])(state) / 8, 2, axis=-1)
            known += code(y, d.Normal(mean, nn.softplus(scale)), where=2 * (rows % 2) + columns % 2 == number)
        return known


def cpu_seconds(function: Callable[[], Any], runs: int = 1) -> float:
    return best_time(function, runs, time.process_time)


def main() -> None:
    random, model = np.random.default_rng(0), FourPasses()
    y = random.normal(0, 0.7, (1, *SHAPE)).astype(np.float32)
    shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), y, mlic_jax.quantize))
    variables = jax.tree.map(
        lambda s: random.normal(0, (s.shape[-1] / s.size) ** 0.5 / 2, s.shape).astype("f4"), shapes
    )
    report("parameters", sum(each.size for each in jax.tree.leaves(variables)) / 1e6, "M")

    def networks(variables: Any, y: jax.Array, code: Any) -> jax.Array:
        """All of them, but next to no range coding."""

        def one_value(value: jax.Array, distribution: Any, where: Any = True) -> jax.Array:
            return code(value, distribution, jnp.logical_and(where, np.arange(value.shape[-1]) == 0))

        return model.apply(variables, y, one_value)

    def priced(variables: Any, y: jax.Array) -> Any:
        return mlic_jax.estimate(model.apply, variables, y)

    jitted = functools.partial(jax.jit(priced), jax.device_put(variables), y)
    exact = functools.partial(mlic_jax.DerivedCodec(networks, variables).compress, y[0])
    first, first_jit = cpu_seconds(exact), cpu_seconds(jitted)
    warm, warm_jit = np.min([(cpu_seconds(exact), cpu_seconds(jitted)) for _ in range(5)], axis=0)
    report("jit: first call", first_jit, "s")
    report("jit: warm", warm_jit, "s")
    report("reproducible: first call, against jit's first", first / first_jit, "×", at_most=1)
    report("reproducible: warm, against jit's warm", warm / warm_jit, "×", at_most=2.5)

    coder = mlic_jax.DerivedCodec(model.apply, variables)
    data = coder.compress(y[0])
    report(
        "compress, with range coding, against jit's warm", cpu_seconds(lambda: coder.compress(y[0]), 3) / warm_jit, "×"
    )
    report("decompress, likewise", cpu_seconds(lambda: coder.decompress(data), 3) / warm_jit, "×")
    on_device = mlic_jax.DerivedCodec(model.apply, variables, portable=False)
    on_device.decompress(on_device.compress(y[0]))
    calls = (lambda: on_device.decompress(on_device.compress(y[0]))), jitted
    round_trip, one_pass = np.min([[cpu_seconds(call) for call in calls] for _ in range(5)], axis=0)
    report("on the device: a round trip, against two passes of jit", round_trip / (2 * one_pass), "×", at_most=1.3)
    report("file, against the estimate", 8 * len(data) / float(jitted()[1][0]), "×", at_most=1.005)


if __name__ == "__main__":
    main()
