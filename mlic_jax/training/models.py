"""How the trainer runs each kind of model. `trainable(config)` picks the class.

Mlic         MLIC++ and the embedded models, which return their own bits
Registered   a forward pass, whose bits `estimate` counts
Copy         a user's copy of `model/`: it is registered, and returns its own bits
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from mlic_jax.derived import audit
from mlic_jax.derived.codec import check_decodable
from mlic_jax.embedded import LAPPED_SIZES
from mlic_jax.errors import MlicError
from mlic_jax.forward import lifted
from mlic_jax.forward.calls import quantize
from mlic_jax.forward.estimate import estimate
from mlic_jax.model import mlic, priors
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.model.priors import conditional_bits
from mlic_jax.training.settings import TrainConfig
from mlic_jax.weights.architectures import changed_settings


class Pass(NamedTuple):
    x_hat: Array
    bits: dict[str, Array]  # by the name of what was coded, each [b, ...]
    variables: dict[str, Any]  # Flax's collections that were sown or changed


class Trainable:
    has_filter_bank = False  # whether the trainer keeps the rotations of lapped transforms orthonormal
    find_medians: Callable[[Params], Array] | None = None  # of z, from the prior's weights, after each step

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        self.model: Any = config.model

    def forward(self, params: Params, x: Array, quality: Any, keys: Array | None, given: Any, lmbda: Any) -> Pass:
        """Runs the model on a batch. `keys` has one for each example in training, and is None in validation."""
        raise NotImplementedError

    def memory_savings(self) -> list[str]:
        """Returns the settings that would save memory, and that the config does not have."""
        raise NotImplementedError

    def ineffective_keys(self) -> Iterator[tuple[str, str, str]]:
        """Yields each key that does nothing for this kind of model, the key that makes it so, and the reason."""
        yield from ()

    def check_decodable(self) -> None:
        """Refuses a model that trains on what a decoder will not have."""

    def users_pass(self, params: Params, x: Array, code: Any, key: Array, given: Any) -> tuple[Array, dict[str, Any]]:
        """Runs whatever part of the model is a user's code. Returns x̂, and the collections that it sowed."""
        return x, {}

    def users_initial_params(self, key: Array) -> Params | None:
        """Returns the random weights, if a user's code draws them."""
        return None


class Mlic(Trainable):
    def __init__(self, config: TrainConfig) -> None:
        super().__init__(config)
        self.has_filter_bank = self.model.lapped
        self.find_medians = priors.find_medians

    def forward(self, params: Params, x: Array, quality: Any, keys: Array | None, given: Any, lmbda: Any) -> Pass:
        out = mlic.MLIC(self.model, self.config.remat).apply({"params": params}, x, quality=quality, noise_keys=keys)
        assert isinstance(out, mlic.Output)
        y_bits = out.y_bits
        if self.config.fit_scales_to == "symbols" and keys is not None and not self.model.trellis:
            y_bits = _symbol_bits(out, keys, self.model.distribution)
        return Pass(out.x_hat, {"y": y_bits, "z": out.z_bits}, {})

    def memory_savings(self) -> list[str]:
        remat = [] if self.config.remat else ["remat = true"]
        return remat + ([] if self.config.dtype == "bfloat16" else ['dtype = "bfloat16"'])

    def ineffective_keys(self) -> Iterator[tuple[str, str, str]]:
        if not self.config.decodable:
            yield "decodable", "model.name", "it is for registered models"
        if self.model.trellis and self.config.fit_scales_to == "noise":
            yield "fit_scales_to", "model.trellis", "with a trellis, σ is always fitted to the symbols"
        for key in LAPPED_SIZES if self.model.transforms == "residual" else ():
            if key in changed_settings(self.model):
                yield f"model.{key}", "model.transforms", "the paper's transforms do not read it"


class Registered(Trainable):
    def forward(self, params: Params, x: Array, quality: Any, keys: Array | None, given: Any, lmbda: Any) -> Pass:
        lmbda = lmbda if quality is None else self.model.lambda_at(quality)
        # `estimate` folds the numbers from 0 up into the keys for its noise, and `draw_qualities` has had 2 already.
        if quality is not None and keys is not None:
            keys = jax.vmap(lambda key: jax.random.fold_in(key, 0))(keys)
        run = functools.partial(self.model.forward_in_training, lmbda=lmbda, key=_dropout_key(keys), given=given)
        # Stock layers widen a bfloat16 kernel again, so their products are narrowed instead.
        with jax.default_matmul_precision("bfloat16") if self.config.dtype == "bfloat16" else contextlib.nullcontext():
            (x_hat, variables), bits = estimate(run, params, x, keys, detail=True)
        return Pass(x_hat, bits, variables)

    def memory_savings(self) -> list[str]:
        return ["nn.remat in the model"]

    def check_decodable(self) -> None:
        """A model with a leak scores wonderfully, so the leak must be found before the first step."""
        if not self.config.decodable:
            return

        def forward(params: Params, x: Any, code: Any, given: Any) -> Any:
            return self.model.forward(params, x, code, given=given)

        # If the weights' shapes or a plain pass fail, the model cannot be trained either, so no remedy is offered.
        shapes = self.model.param_shapes()
        example = self.config.example_at(0)
        if not self.model.adapter.has_own_rates:
            x, given = example.batch(1)
            jax.eval_shape(forward, shapes, x, quantize, given)
        try:
            audit.check(self.model, rates=True)
            check_decodable(forward, shapes, example.shape, given=example.given)
        except MlicError as error:
            raise MlicError(f"{error}. To train it all the same, set decodable = false") from None

    def users_pass(self, params: Params, x: Array, code: Any, key: Array, given: Any) -> tuple[Array, dict[str, Any]]:
        return self.model.forward_in_training(params, x, code, None, key, given)

    def users_initial_params(self, key: Array) -> Params | None:
        return self.config.architecture.initial_params(key)


class Copy(Registered):
    def __init__(self, config: TrainConfig) -> None:
        super().__init__(config)
        self.has_filter_bank = getattr(dict(self.model.fields)["config"], "lapped", False)
        self.find_medians = self.model.adapter.find_medians

    def forward(self, params: Params, x: Array, quality: Any, keys: Array | None, given: Any, lmbda: Any) -> Pass:
        output, variables = self.model.own_pass(params, x, _dropout_key(keys), given, quality=quality, noise_keys=keys)
        return Pass(output.x_hat, lifted.bits_of(output), variables)


def trainable(config: TrainConfig) -> Trainable:
    model: Any = config.model
    if isinstance(model, ModelConfig):
        return Mlic(config)
    return Copy(config) if model.adapter.has_own_rates else Registered(config)


def _dropout_key(keys: Array | None) -> Array | None:
    """Returns one key for the whole batch, apart from those that the noise is drawn with."""
    return None if keys is None else jax.random.fold_in(keys[0], 2**30)


def _symbol_bits(out: mlic.Output, keys: Array, distribution: str) -> Array:
    """Returns the true cost of the rounded symbols, which trains σ, with the noisy cost's gradient for y and μ.

    Noise overstates σ where nearly every symbol is zero, as in the embedded model.
    """
    offset = out.y - out.means
    noisy = conditional_bits(offset + mlic.uniform_noise(keys, offset, 1), stop_gradient(out.scales), distribution)
    return conditional_bits(jnp.round(offset), out.scales, distribution) + (noisy - stop_gradient(noisy))
