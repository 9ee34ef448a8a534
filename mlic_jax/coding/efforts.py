"""How long and how boldly each effort descends. `descent.py` has the method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlic_jax.coding.entropy import LARGEST_LATENT
from mlic_jax.model.config import ModelConfig


class Schedule(NamedTuple):
    steps: int
    learning_rate: float  # Adam's, at the start
    noise_scale: float  # 1 is Gumbel's
    temperatures: tuple[float, float] = (0.5, 0.2)  # at the first step and at the last
    epsilon: float = 0.1  # Adam's ε, in bits for each step of y
    lambda_factor: float = 1  # a factor on λ: after a long descent, coarser steps that are used more fully do better
    tries: int = 1  # how many of `nearby`'s results are coded and scored


# Tuned on the embedded model's validation photos. Noise helps a long descent, and ruins a short one.
# Steps times rate bounds how far y moves. It must grow with effort, or a poorly trained model gains nothing from more.
EFFORTS: tuple[Schedule | None, ...] = (
    None,  # codes what g_a gives
    Schedule(steps=5, learning_rate=0.3, noise_scale=0, temperatures=(0.6, 0.45), epsilon=1.5),
    Schedule(steps=20, learning_rate=0.11, noise_scale=0.25, temperatures=(0.6, 0.4)),
    Schedule(steps=60, learning_rate=0.08, noise_scale=0.55),
    Schedule(steps=800, learning_rate=0.035, noise_scale=0.75, lambda_factor=1.25),
)
# Gentler, since the trellis has already made the cheap moves.
_TRELLIS_EFFORTS: tuple[Schedule | None, ...] = (
    None,
    Schedule(steps=5, learning_rate=0.12, noise_scale=0, temperatures=(0.6, 0.45), epsilon=1.5),
    Schedule(steps=20, learning_rate=0.05, noise_scale=0.25, temperatures=(0.6, 0.4), epsilon=1),
    Schedule(steps=60, learning_rate=0.06, noise_scale=0.65, epsilon=1, tries=6),
    Schedule(steps=800, learning_rate=0.025, noise_scale=0.75, epsilon=1, tries=80),
)


def schedule_of(config: ModelConfig, effort: int) -> Schedule | None:
    return (_TRELLIS_EFFORTS if config.trellis else EFFORTS)[effort]


def nearby(y: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Yields y, and then copies with a trace of noise.

    One changed path through a trellis changes every later μ, so each copy's real cost is a fresh draw.
    The draws differ by about 1% of a thumbnail's bits, and by less in a larger picture.
    """
    yield y
    random = np.random.default_rng(0)
    for _ in range(count - 1):
        yield (y + 0.005 * random.standard_normal(y.shape, np.float32)).clip(-LARGEST_LATENT, LARGEST_LATENT)
