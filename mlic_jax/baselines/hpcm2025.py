"""Li, Zhang, Li and Liu, "Learned image compression with hierarchical progressive context modeling", ICCV 2025.

y is coded at three scales, in 2 + 3 + 6 steps. Each coarser scale is a quarter of the next: one cell of every 2×2,
which differs between groups of channels. A context is carried from step to step, and from scale to scale.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax import distributions as d
from mlic_jax import register_model
from mlic_jax.baselines.blocks import check_sizes, down, up
from mlic_jax.layers import Conv, Dense, from_blocks, leaky_relu, to_blocks

# For each group of channels, the cell of a 2×2 block, counted row by row, that the coarser scale holds.
_S1_IN_S2, _S2_IN_S3 = (0, 1, 2, 3), (0, 3, 1, 2) * 2
_S3_CLASSES = np.array([[0, 4, 1, 5], [6, 2, 7, 3], [1, 5, 0, 4], [7, 3, 6, 2]])  # of the cells of a 4×4 block
_HEADS = 32


def _cells(x: Array) -> np.ndarray:
    """Returns each position's place in its 2×2 block, as [h, w, 1]."""
    rows, columns = np.indices((*x.shape[1:3], 1))[:2]
    return 2 * (rows % 2) + columns % 2


def _by_group(values: Any, x: Array) -> np.ndarray:
    """Returns one value for each channel of x, from one for each group."""
    return np.repeat(values, x.shape[-1] // len(values))


def _coarser(x: Array, cells: Sequence[int]) -> Array:
    groups = zip(jnp.split(x, len(cells), axis=-1), cells, strict=True)
    return jnp.concatenate([group[:, cell // 2 :: 2, cell % 2 :: 2] for group, cell in groups], axis=-1)


def _finer(x: Array, cells: Sequence[int], rest: Array | float) -> Array:
    """Inverts `_coarser`, and fills the other cells from `rest`."""
    x = x.repeat(2, axis=1).repeat(2, axis=2)
    return jnp.where(jnp.equal(_cells(x), _by_group(cells, x)), x, rest)


def _as_trained(hyper: Array) -> Array:
    """Returns the hyperprior at the second scale, laid out as the authors' code has it and their checkpoints expect it.

    It leaves out cells 0, 0, 1 and 1, and pours the rest in raster order into the places that the first scale left.
    """
    cells, groups = _cells(hyper).ravel(), []
    flat = hyper.reshape(len(hyper), len(cells), -1)
    for group, dropped, taken in zip(jnp.split(flat, 8, axis=-1), (0, 0, 1, 1) * 2, _S1_IN_S2 * 2, strict=True):
        sources = np.zeros_like(cells)
        sources[cells != taken] = np.flatnonzero(cells != dropped)
        groups.append(group.take(sources, axis=1, mode="clip"))
    return jnp.concatenate(groups, axis=-1).reshape(hyper.shape)


def _schedule(scale: int, y: Array) -> list[Array]:
    """Returns what each step of a scale codes, as masks [h, w, c]. The coarser scale has coded the rest."""
    cells, groups = _cells(y), np.arange(2**scale)
    if scale == 1:
        classes, turns = (cells // 2 + cells) % 2, [groups ^ step for step in range(2)]
    elif scale == 2:
        classes, turns = cells, [groups ^ step for step in (3, 2, 1)]
    else:
        classes = np.tile(_S3_CLASSES, (y.shape[1] // 4, y.shape[2] // 4))[..., None]
        turns = [2 * ((groups + step // 2) % 4) + (groups // 4 ^ step % 2) for step in range(2, 8)]
    return [jnp.equal(classes, _by_group(turn, y)) for turn in turns]


def _distribution(scale: Array, mean: Array) -> d.GeneralizedNormal:
    return d.GeneralizedNormal(mean, d.at_least(scale, 0.12), 1.5)


class PartialBlock(nn.Module):
    """A 3×3 convolution of a quarter of the channels, and an MLP."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        n = x.shape[-1]
        mixed = jnp.concatenate([Conv(n // 4, name="spatial")(x[..., : n // 4]), x[..., n // 4 :]], axis=-1)
        return x + Dense(n, name="narrow")(leaky_relu(Dense(4 * n, name="widen")(mixed)))


class DepthwiseBlock(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        n = x.shape[-1]
        mixed = Conv(n, groups=n, name="depthwise")(x)
        return x + Dense(n, name="narrow")(leaky_relu(Dense(2 * n, name="widen")(mixed)))


def _partial(count: int) -> list[nn.Module]:
    return [PartialBlock() for _ in range(count)]


class Prior(nn.Module):
    """z's distribution, for each channel."""

    @nn.compact
    def __call__(self, channels: int) -> d.GeneralizedNormal:
        scales = self.param("scales", nn.initializers.ones, (channels,))
        return _distribution(scales, self.param("means", nn.initializers.zeros, (channels,)))


class Parameters(nn.Module):
    """The network from the context and ŷ so far to the scales and means. Several steps share one."""

    m: int
    depths: tuple[int, int]

    def setup(self) -> None:
        self.before = nn.Sequential([DepthwiseBlock() for _ in range(self.depths[0])])
        self.after = nn.Sequential([*(DepthwiseBlock() for _ in range(self.depths[1])), Dense(2 * self.m)])

    def __call__(self, x: Array, embedding: Array) -> Array:
        return self.after(self.before(x) * embedding)


class Step(nn.Module):
    """What a step has of its own: the network's input, and its embedding."""

    @nn.compact
    def __call__(self, context: Array, y_hat: Array) -> tuple[Array, Array]:
        x = jnp.concatenate([context, y_hat], axis=-1)
        return Dense(x.shape[-1], name="adaptor")(x), self.param("embedding", nn.initializers.ones, x.shape[-1:])


class Fusion(nn.Module):
    """The next context: within windows, a step's parameters attend to the last context."""

    window: int

    @nn.compact
    def __call__(self, parameters: Array, context: Array) -> Array:
        n = context.shape[-1]

        def heads(name: str, x: Array) -> Array:  # [b, windows down, windows across, heads, cells, n / heads]
            blocks = to_blocks(Dense(n, name=name)(x), self.window)
            return blocks.reshape(*blocks.shape[:3], self.window**2, _HEADS, -1).swapaxes(3, 4)

        logits = heads("q", parameters) @ heads("k", context).mT / math.sqrt(n // _HEADS)
        weights = jnp.exp(logits - lax.stop_gradient(logits.max(-1, keepdims=True)))
        seen = (weights @ heads("v", context) / weights.sum(-1, keepdims=True)).swapaxes(3, 4)
        return from_blocks(seen.reshape(*seen.shape[:3], -1), self.window) + Dense(n, name="out")(parameters)


class Base(nn.Module):
    widths: tuple[int, ...] = (96, 192, 384)  # of g_a and g_s
    channels: int = 256  # N, of z
    latent_channels: int = 320  # M

    deepest: ClassVar[int] = 4  # blocks at the last width
    depths: ClassVar[tuple[tuple[int, int], ...]] = ((2, 1), (3, 2))  # of the coarse scales' network, and the finest's

    def setup(self) -> None:
        check_sizes(4, 3, widths=self.widths)
        check_sizes(4, channels=self.channels)
        check_sizes(_HEADS // 2, latent_channels=self.latent_channels)
        (a, b, c), n, m, deep = self.widths, self.channels, self.latent_channels, self.deepest
        self.g_a = nn.Sequential(
            [
                down(a, size=4),
                *_partial(2),
                down(b, size=2),
                *_partial(2),
                down(c, size=2),
                *_partial(deep),
                down(m, size=2),
            ]
        )
        self.g_s = nn.Sequential(
            [up(c, size=2), *_partial(deep), up(b, size=2), *_partial(2), up(a, size=2), *_partial(2), up(3, size=4)]
        )
        self.h_a = nn.Sequential([*_partial(1), down(n, size=2), *_partial(3), down(n, size=2)])
        self.h_s = nn.Sequential([up(n, size=2), *_partial(3), up(2 * m, size=2), *_partial(1)])
        self.prior = Prior()
        self.coarse, self.fine = (Parameters(m, depths) for depths in self.depths)
        self.step = [Step() for _ in range(10)]
        self.fusion = [Fusion(window) for window in (4, 8, 8)]
        self.entry = [Dense(2 * m) for _ in range(2)]  # of the context, into the second and third scales

    def __call__(self, x: Array, code: Any) -> Array:
        y3 = self.g_a(x)
        hyper3 = self.h_s(code(self.h_a(y3), self.prior(self.channels)))  # scales, then means
        y2, hyper2 = _coarser(y3, _S2_IN_S3), _coarser(hyper3, _S2_IN_S3 * 2)
        y1, hyper1 = _coarser(y2, _S1_IN_S2), _coarser(hyper2, _S1_IN_S2 * 2)
        steps = iter(self.step)

        def run(y: Array, y_hat: Array, context: Array, masks: list[Array], network: Any, fusion: Any) -> Any:
            for mask in masks:
                parameters = network(*next(steps)(context, y_hat))
                y_hat += code(y, _distribution(*jnp.split(parameters, 2, axis=-1)), where=mask)
                context = fusion(parameters, context)
            return y_hat, context

        first, second = _schedule(1, y1)
        y_hat = code(y1, _distribution(*jnp.split(hyper1, 2, axis=-1)), where=first)
        y_hat, context = run(y1, y_hat, hyper1, [second], self.coarse, self.fusion[0])

        context = self.entry[0](_finer(context, _S1_IN_S2 * 2, _as_trained(hyper2)))
        y_hat, context = run(y2, _finer(y_hat, _S1_IN_S2, 0), context, _schedule(2, y2), self.coarse, self.fusion[1])

        context = self.entry[1](_finer(context, _S2_IN_S3 * 2, hyper3))
        y_hat, _ = run(y3, _finer(y_hat, _S2_IN_S3, 0), context, _schedule(3, y3), self.fine, self.fusion[2])
        return self.g_s(y_hat)


class Large(Base):
    deepest: ClassVar[int] = 8
    depths: ClassVar[tuple[tuple[int, int], ...]] = ((2, 2), (4, 3))


register_model("hpcm-base", Base, multiple=256)
register_model("hpcm-large", Large, multiple=256)
