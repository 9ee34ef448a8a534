"""Rate plus λ · distortion, plus whatever losses the model sows."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jax import Array

from mlic_jax import metrics
from mlic_jax.forward.replay import UNNAMED
from mlic_jax.forward.variables import as_weights, collections_of, learned
from mlic_jax.model.config import DEFAULT_QUALITY, Params, gain_at
from mlic_jax.training import distortions
from mlic_jax.training.models import Pass, trainable
from mlic_jax.training.settings import TrainConfig

Scores = dict[str, Array]
_LOGGED = (  # by the trainer itself
    "step", "loss", "bpp", "psnr", "adversary_loss", "discriminator_loss", "gradient_norm", "learning_rate", "skipped",
    "skipped_in_a_row", "bad_files", "stop", "steps_per_second", "data_wait",
)  # fmt: skip


class Outcome(NamedTuple):
    loss: Array
    scores: Scores
    x_hat: Array
    collections: Params  # as `collections_of` gives them, after a pass with keys


def rate_distortion(
    config: TrainConfig, params: Params, x: Array, keys: Array | None = None
) -> tuple[Array, tuple[Scores, Array]]:
    """Returns the loss on images x, then its parts and x̂.

    With a random key for each image this is the training loss, and a variable-rate model draws a
    quality for each. Without keys it is the evaluation loss at the default quality.
    """
    loss, scores, x_hat, _ = outcome(config, params, x, keys)
    return loss, (scores, x_hat)


def inputs_of(config: TrainConfig, batch: Mapping[str, Any]) -> tuple[Array, Any]:
    """Returns x in floats, and what is given. Crops come as bytes, and a dataset's examples have been scaled."""
    if config.example is None:
        return batch["image"].astype(jnp.float32) / 255, None
    return batch["image"], batch["given"] if config.example.given_leaves else None


def outcome(
    config: TrainConfig,
    params: Params,
    x: Array,
    keys: Array | None,
    vgg: Any = None,
    given: Any = None,
    lmbda: Any = None,
) -> Outcome:
    """Returns the loss on a batch, with its scores, x̂ and the changed collections.

    For a fixed-rate model, `lmbda` takes the place of the config's λ, and may be traced.
    """
    quality = draw_qualities(config, keys)
    x_hat, bits, variables = forward(config, params, x, quality, keys, given, lmbda)
    positions = math.prod(x.shape[1:-1] or x.shape[1:])  # the last axis holds the channels, unless it is the only one
    rates = {name: each.reshape(len(x), -1).sum(1) / positions for name, each in bits.items()}
    bpp = sum(rates.values(), jnp.zeros(len(x)))
    errors = distortion_terms(config, x, x_hat, vgg)
    distortion = sum(weight * errors[name] for name, weight, _ in config.terms())
    sown = _sown(variables.get("losses", {}), sum)

    level = DEFAULT_QUALITY if quality is None else quality
    losses = bpp + (config.model.lambda_at(level) if lmbda is None else lmbda) * distortion
    loss = jnp.mean(losses / gain_at(config.model, level))  # or the high rates would drown the low ones
    loss += sum(sown.values())

    scores = {"loss": loss, "bpp": bpp.mean(), "psnr": metrics.psnr(x, x_hat).mean()}
    if rates.keys() != {UNNAMED}:
        scores |= {f"bpp_{name}": rate.mean() for name, rate in rates.items()}
    logged = {
        "distortion": errors if config.distortion else {},
        "losses": sown,
        "metrics": _sown(variables.get("metrics", {}), lambda values: sum(values) / len(values)),
    }
    for kind, values in logged.items():
        for name, value in values.items():
            scores[f"{kind}_{name}" if name in (*_LOGGED, *scores) else name] = value.mean()
    return Outcome(loss, scores, x_hat, collections_of(as_weights(variables)))


def draw_qualities(config: TrainConfig, keys: Array | None) -> Array | None:
    """Draws a quality for each image when a variable-rate model trains, and otherwise returns None."""
    if keys is None or not config.model.variable_rate:
        return None
    draw = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, 2), dtype=jnp.float32))(keys)
    spans = [high - low for low, high in itertools.pairwise(config.qualities)]
    shares = (span * (len(spans) * draw - i).clip(0, 1) for i, span in enumerate(spans))
    return config.qualities[0] + jnp.asarray(sum(shares))


def distortion_terms(config: TrainConfig, x: Array, x_hat: Array, vgg: Any) -> dict[str, Array]:
    """Returns each term of the distortion as [b], without its weight."""
    return {name: distortions.measure(name, function, x, x_hat, vgg) for name, _, function in config.terms()}


def _sown(collection: Params, join: Any) -> Scores:
    """Returns what was sown, by a path such as "quantizer/commitment". The means under one name are joined."""
    flat = flatten_dict(collection, sep="/")
    return {name: join([jnp.mean(x, dtype=jnp.float32) for x in jax.tree.leaves(each)]) for name, each in flat.items()}


def forward(
    config: TrainConfig,
    params: Params,
    x: Array,
    quality: Any,
    keys: Array | None,
    given: Any = None,
    lmbda: Any = None,
) -> Pass:
    """Runs the model in the config's dtype. With `keys`, it runs as in training."""
    params = {**_cast_kernels(learned(params), config.dtype), **collections_of(params)}
    return trainable(config).forward(params, x, quality, keys, given, lmbda)


def _cast_kernels(params: Params, dtype: str) -> Params:
    """A convolution computes in its kernel's dtype. Rounding, priors and norms stay in float32."""
    return jax.tree_util.tree_map_with_path(
        lambda path, value: value.astype(dtype) if path[-1].key in ("kernel", "taps") else value, params
    )
