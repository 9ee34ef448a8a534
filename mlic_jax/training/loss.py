"""Rate plus λ · distortion, plus whatever losses the model sows."""

import contextlib
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jax import Array
from jax.lax import stop_gradient

from mlic_jax import metrics
from mlic_jax.forward import lifted
from mlic_jax.forward.estimate import estimate
from mlic_jax.forward.replay import UNNAMED
from mlic_jax.forward.variables import as_weights
from mlic_jax.model import mlic
from mlic_jax.model.config import DEFAULT_QUALITY, Params
from mlic_jax.model.priors import conditional_bits
from mlic_jax.training import distortions, parts
from mlic_jax.training.settings import TrainConfig

Scores = dict[str, Array]
_LOGGED = (  # by the trainer itself
    "step", "loss", "bpp", "psnr", "adversary_loss", "discriminator_loss", "gradient_norm", "learning_rate", "skipped",
    "skipped_in_a_row", "bad_files", "stop", "steps_per_second", "data_wait",
)  # fmt: skip


class Pass(NamedTuple):
    x_hat: Array
    bits: dict[str, Array]  # by the name of what was coded, each [b, ...]
    variables: dict[str, Any]  # Flax's collections that were sown or changed


class Outcome(NamedTuple):
    loss: Array
    scores: Scores
    x_hat: Array
    collections: Params  # as `parts.collections` gives them, after a pass with keys


def rate_distortion(
    config: TrainConfig, params: Params, x: Array, keys: Array | None = None
) -> tuple[Array, tuple[Scores, Array]]:
    """The loss on images x, then its parts and x̂.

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
    """For a fixed-rate model, `lmbda` takes the place of the config's λ, and may be traced."""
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
    loss = jnp.mean(losses / mlic.gain_at(config.model, level))  # or the high rates would drown the low ones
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
    return Outcome(loss, scores, x_hat, parts.collections(as_weights(variables)))


def draw_qualities(config: TrainConfig, keys: Array | None) -> Array | None:
    """[b], when a variable-rate model trains."""
    if keys is None or not config.model.variable_rate:
        return None
    draw = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, 2), dtype=jnp.float32))(keys)
    spans = [high - low for low, high in itertools.pairwise(config.qualities)]
    shares = (span * (len(spans) * draw - i).clip(0, 1) for i, span in enumerate(spans))
    return config.qualities[0] + jnp.asarray(sum(shares))


def distortion_terms(config: TrainConfig, x: Array, x_hat: Array, vgg: Any) -> dict[str, Array]:
    """Each [b], without its weight."""
    return {name: distortions.measure(name, function, x, x_hat, vgg) for name, _, function in config.terms()}


def _sown(collection: Params, join: Any) -> Scores:
    """By path, such as "quantizer/commitment". The means of what was sown under one name are joined."""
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
    model: Any = config.model
    params = {**_cast_kernels(parts.learned(params), config.dtype), **parts.collections(params)}
    if model.derived and model.adapter.has_own_rates:
        key = None if keys is None else jax.random.fold_in(keys[0], 2**30)
        output, variables = model.own_pass(params, x, key, given, quality=quality, noise_keys=keys)
        return Pass(output.x_hat, lifted.bits_of(output), variables)
    if model.derived:
        lmbda = lmbda if quality is None else model.lambda_at(quality)
        # `estimate` folds the numbers from 0 up into the keys for its noise, and `draw_qualities` has had 2 already.
        if quality is not None and keys is not None:
            keys = jax.vmap(lambda key: jax.random.fold_in(key, 0))(keys)
        key = None if keys is None else jax.random.fold_in(keys[0], 2**30)
        run = functools.partial(model.forward_in_training, lmbda=lmbda, key=key, given=given)
        # Stock layers widen a bfloat16 kernel again, so their products are narrowed instead.
        with jax.default_matmul_precision("bfloat16") if config.dtype == "bfloat16" else contextlib.nullcontext():
            (x_hat, variables), bits = estimate(run, params, x, keys, detail=True)
        return Pass(x_hat, bits, variables)
    out = mlic.MLIC(model, config.remat).apply({"params": params}, x, quality=quality, noise_keys=keys)
    assert isinstance(out, mlic.Output)
    y_bits = out.y_bits
    if config.fit_scales_to == "symbols" and keys is not None and not model.trellis:
        y_bits = _symbol_bits(out, keys, model.distribution)
    return Pass(out.x_hat, {"y": y_bits, "z": out.z_bits}, {})


def _symbol_bits(out: mlic.Output, keys: Array, distribution: str) -> Array:
    """The true cost of the rounded symbols, which trains σ, with the noisy cost's gradient for y and μ.

    Noise overstates σ where nearly every symbol is zero, as in the embedded model.
    """
    offset = out.y - out.means
    noisy = conditional_bits(offset + mlic.uniform_noise(keys, offset, 1), stop_gradient(out.scales), distribution)
    return conditional_bits(jnp.round(offset), out.scales, distribution) + (noisy - stop_gradient(noisy))


def _cast_kernels(params: Params, dtype: str) -> Params:
    """A convolution computes in its kernel's dtype. Rounding, priors and norms stay in float32."""
    return jax.tree_util.tree_map_with_path(
        lambda path, value: value.astype(dtype) if path[-1].key in ("kernel", "taps") else value, params
    )
