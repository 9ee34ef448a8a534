"""`code`, as a forward pass sees it. The plainest one is `quantize`."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from mlic_jax.distributions import SYMMETRIC, Categorical, Distribution, Factorized
from mlic_jax.errors import MlicError
from mlic_jax.ops.gradients import round_through
from mlic_jax.runtime import jaxprs

Forward = Callable[..., Any]  # of params, x, code, and perhaps what is given
NOTHING: Any = ...  # is given


class Code:
    """`code(value, distribution, where=True, name=None)` is round(value − mean) + mean, and 0 outside `where`.

    `name` labels the value's bits, for `estimate(..., detail=True)` and the training log.
    Gradients pass straight through to the value. `quantize` does only that, and counts no bits: it is the `code` for
    `init`. Every `code` is an empty pytree, so it may be an argument of `jit`, `remat` and the like.

        variables = model.init(key, x, mlic_jax.quantize)
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __call__(self, value: Array, distribution: Distribution, where: Any = True, name: str | None = None) -> Array:
        if not (hasattr(distribution, "cdf") and hasattr(distribution, "mean")) or callable(distribution.mean):
            raise MlicError(
                f"{jaxprs.caller()}: code takes a distribution, with a `mean` and a `cdf(x)`, "
                f"not {type(distribution).__name__}"
            )
        if not isinstance(name, str | None):
            raise MlicError(f"{jaxprs.caller()}: the name of a coded value must be text, not {name!r}")
        dtype = jnp.result_type(value, distribution.mean, 0.0)
        if isinstance(distribution, Categorical):
            dtype = jnp.result_type(value)  # integers stay fit to index with
            broadcast(distribution.choices()[..., 0], jnp.asarray(value), "Categorical, less its last axis,")
        value, where = jnp.asarray(value, jnp.float32), jnp.asarray(where, bool)
        mean = broadcast(jnp.asarray(distribution.mean, jnp.float32), value, "mean")
        where = broadcast(where, value, "`where`")
        return self.rounded(value, mean, where, distribution, name).astype(dtype)

    def rounded(self, value: Array, mean: Array, where: Array, distribution: Distribution, name: str | None) -> Array:
        """Returns what the call gives back. `value`, `mean` and `where` have one shape."""
        if not isinstance(distribution, (*SYMMETRIC, Factorized, Categorical)):
            distribution.cdf(value)  # it may have weights to make
        return rounded(value, mean, where)

    def parallel_context(self, value: Array) -> Array | None:
        """Returns what a raster-order context may read in place of coded values, to run in parallel; or None."""
        return round_through(value)


jax.tree_util.register_static(Code)
quantize = Code()


class Layout(NamedTuple):
    """Where the n positions of a value [b, n, c] lie, while `raster` codes it."""

    sides: tuple[int, int]
    size: int  # of the window
    places: Any  # [n], counted row by row. An idle one is −1

    def arranged(self, x: Array) -> Array:
        """Returns x as [b, h, w, c], with zeros at all other places."""
        whole = jnp.zeros_like(x, shape=(len(x), self.sides[0] * self.sides[1], x.shape[2]))
        return whole.at[:, self.places].add(x).reshape(len(x), *self.sides, -1)


# `raster` and `code` tell each other these, since a user's function may stand between the two.
running: ContextVar[Code] = ContextVar("running", default=quantize)
layout: ContextVar[Layout | None] = ContextVar("layout", default=None)
reading = ContextVar("reading", default=False)  # whether the pass is traced to decode a file


class RunMode(NamedTuple):
    """How a registered model is being run. `MLICPlusPlus` reads it, since a subclass may stand between the two."""

    train: bool = False
    fixed_rate: bool = False


run_mode = ContextVar("run_mode", default=RunMode())  # noqa: B039
TRAINED_AS = "_trained_as"  # the attribute in which a module from `read_weights` keeps its config


@contextlib.contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def run(forward: Forward, params: Any, x: Array, code: Code, given: Any = NOTHING) -> Any:
    """Calls a forward pass. One that has no fourth argument may be given None.

    If it is the `apply` of a module that has an argument called `given`, that is the one to get it, as in training.
    A module from `read_weights` is also passed any `train` and `lmbda` that it needs, as its codec would pass them.
    """
    module = getattr(forward, "__self__", None) if getattr(forward, "__name__", "") == "apply" else None
    config = getattr(module, TRAINED_AS, None)
    needed = config.needed_arguments(len(x)) if config else {}
    if config and config.trained_on:  # its dataset's bytes were scaled
        given = jax.tree.map(lambda x: x / np.float32(255) if getattr(x, "dtype", None) == np.uint8 else x, given)
    with setting(running, code):
        if given is NOTHING or (given is None and not _takes_four(forward)):
            return forward(params, x, code, **needed)
        if _names_given(module) or (config and config.adapter.takes("given")):
            return forward(params, x, code, **needed | {"given": given})
        return forward(params, x, code, given)


def _names_given(module: Any) -> bool:
    methods = (vars(kind)["__call__"] for kind in type(module).__mro__ if "__call__" in vars(kind))
    for method in methods if isinstance(module, nn.Module) else ():
        parameters = inspect.signature(method).parameters
        if "given" in parameters or not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            return "given" in parameters
    return False


def _takes_four(forward: Forward) -> bool:
    try:
        inspect.signature(forward).bind(*range(4))
    except TypeError:
        return False
    return True


def rounded(value: Array, mean: Array, where: Array) -> Array:
    return jnp.where(where, round_through(value - mean) + mean, 0)


def broadcast(x: Array, value: Array, what: str, extra: tuple[int, ...] = ()) -> Array:
    """Returns x at the value's shape, with `extra` axes after it."""
    shape = (*value.shape, *extra)
    if x.ndim > len(shape) or any(
        side not in (1, wanted) for side, wanted in zip(x.shape[::-1], shape[::-1], strict=False)
    ):
        raise MlicError(f"{jaxprs.caller()}: a {what} of shape {x.shape} does not fit the value, of {value.shape}")
    return jnp.broadcast_to(x, shape)


def marker(name: str) -> Primitive:
    """Returns a primitive that marks a place in a traced pass.

    It is never run, and its result is like its first input.
    `vmap` adds a first axis to its inputs, except to the last `shared` of them.
    """
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda first, *_, **__: first)

    def batched(inputs: Any, axes: Any, **options: Any) -> tuple[Array, int]:
        count = len(inputs) - options.get("shared", 0)
        if any(axis is not None for axis in axes[count:]):
            raise MlicError("the weights of a Factorized prior cannot be mapped over by vmap")
        size = next(np.shape(x)[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
        mapped = (batching.bdim_at_front(x, axis, size) for x, axis in zip(inputs[:count], axes, strict=False))
        return primitive.bind(*mapped, *inputs[count:], **options), 0

    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = lambda inputs, tangents, **options: (primitive.bind(*inputs, **options), tangents[0])
    return primitive
