"""An NNX class as a registered model.

`FromNnx` is a Linen module that holds the class's state as Linen's variables, so all that takes a Linen model takes it.
A `Param` is under "params", a `BatchStat` under "batch_stats", and any other variable or JAX array under "state".
A NumPy array is a constant of the class. Random streams are not stored: each training step seeds them anew.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from mlic_jax.errors import MlicError
from mlic_jax.forward.adapters import Adapter
from mlic_jax.forward.estimate import estimate
from mlic_jax.forward.fields import Field
from mlic_jax.forward.replacements import takes
from mlic_jax.runtime import fingerprint


def _is_constant(path: Any, leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray)


_STORED: dict[str, Any] = {
    "params": nnx.Param,
    "batch_stats": nnx.BatchStat,
    "state": nnx.Not((nnx.RngState, nnx.Intermediate, _is_constant)),
}


def _name(path: tuple[Any, ...]) -> tuple[str, ...]:
    """Returns a leaf's path in an `nnx.State`, without the attribute in which a variable holds its value."""
    return tuple(
        jax.tree_util.keystr((key,), simple=True)
        for key in path
        if not (isinstance(key, jax.tree_util.GetAttrKey) and key.name.endswith("value"))
    )


def variables_of(state: Any) -> dict[str, Any]:
    """Returns an `nnx.State` as Linen's variables."""
    variables = {}
    for collection, part in zip(_STORED, nnx.split_state(state, *_STORED.values(), ...), strict=False):
        if leaves := {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(part)}:
            variables[collection] = unflatten_dict(leaves)
    return variables


def _filled(like: Any, collection: Mapping[str, Any]) -> Any:
    """Returns part of an `nnx.State`, with the arrays of one of Linen's collections in it."""
    arrays = flatten_dict(collection)

    def fill(path: tuple[Any, ...], wanted: Any) -> Array:
        if (name := _name(path)) not in arrays:
            raise MlicError(f"missing tensor {'/'.join(name)!r}")
        if jnp.shape(arrays[name]) != jnp.shape(wanted):
            raise MlicError(f"tensor {'/'.join(name)!r} has shape {jnp.shape(arrays[name])}, not {jnp.shape(wanted)}")
        return jnp.asarray(arrays[name])

    return jax.tree_util.tree_map_with_path(fill, like)


def _seeded(like: Any, key: Array) -> Any:
    """Returns the random streams of an `nnx.State`, each with a key of its own and a count of zero."""
    leaves, structure = jax.tree.flatten(like)

    def fresh(number: int, leaf: Any) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.fold_in(key, number), leaf.shape)
        return jnp.zeros(leaf.shape, leaf.dtype)

    return jax.tree.unflatten(structure, [fresh(*each) for each in enumerate(leaves)])


class FromNnx(nn.Module):
    """An NNX class with its settings, called as a Linen module. `to_nnx` gives the NNX object itself."""

    kind: Any
    settings: tuple[tuple[str, Any], ...]

    @nn.compact
    def __call__(self, x: Array, code: Any, *arguments: Any, train: bool = False, **options: Any) -> Any:
        if len(arguments) == 1 and takes(self.kind, "given"):  # as `DerivedCodec` passes it
            options["given"] = arguments[0]
            arguments = ()
        if self.is_initializing():
            model = self._build(self.make_rng("params"))
            self._store(model)
        else:
            model = self.to_nnx(self.variables, self.make_rng("dropout") if train else None)
        if train:
            model.train()
        else:
            model.eval()
        result = model(x, code, *arguments, **options, **({"train": train} if takes(self.kind, "train") else {}))
        if train and not self.is_initializing():
            self._store(model)
        return result

    @nn.nowrap
    def to_nnx(self, variables: Mapping[str, Any], key: Array | None = None) -> Any:
        """Returns the NNX model with these variables, in evaluation mode. `key` seeds its random streams."""
        fixed = []

        def state() -> list[Any]:
            pieces: Any = nnx.split(self._build(jax.random.key(0)), _is_constant, *_STORED.values(), ...)
            fixed.extend(pieces[:2])  # the structure and the constants, which are not to become shapes
            return pieces[2:]

        *stored, streams = jax.eval_shape(state)
        stored = [_filled(part, variables.get(name, {})) for name, part in zip(_STORED, stored, strict=True)]
        model = nnx.merge(*fixed, *stored, _seeded(streams, jax.random.key(0) if key is None else key))
        model.eval()
        return model

    @nn.nowrap
    def _build(self, key: Array) -> Any:
        model = self.kind(**dict(self.settings), rngs=nnx.Rngs(key))
        # NNX counts an array attribute as state, but not one that is being traced, as all are here.
        for _, layer in list(nnx.iter_graph(model)) if hasattr(nnx, "data") else ():
            for name, value in list(vars(layer).items()) if isinstance(layer, nnx.Module) else ():
                if isinstance(value, jax.core.Tracer):
                    setattr(layer, name, nnx.data(value))
        return model

    @nn.nowrap
    def _store(self, model: Any) -> None:
        for collection, tree in variables_of(nnx.state(model)).items():
            for name, part in tree.items() if self.is_mutable_collection(collection) else ():
                self.put_variable(collection, name, part)


class NnxAdapter(Adapter):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if "rngs" not in inspect.signature(model.__init__).parameters:
            raise MlicError(f"an NNX model is built as {model.__name__}(**settings, rngs=rngs), so give it `rngs`")

    def fields(self) -> dict[str, Field]:
        _, *parameters = inspect.signature(self.model.__init__).parameters.values()
        return {
            each.name: Field(dataclasses.MISSING if each.default is each.empty else each.default, each.annotation)
            for each in parameters
            if each.name != "rngs" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        }

    def takes(self, argument: str) -> bool:
        return argument == "train" or super().takes(argument)

    def module(self, settings: Mapping[str, Any]) -> nn.Module:
        return FromNnx(self.model, tuple(settings.items()))

    def made(self, instance: Any) -> bool:
        return super().made(instance) or (isinstance(instance, FromNnx) and instance.kind is self.model)

    def settings_of(self, instance: Any) -> dict[str, Any]:
        """An NNX object does not remember its arguments. They are read from the attributes of the same names."""
        if isinstance(instance, FromNnx):
            return dict(instance.settings)
        fields = self.fields()
        kept = {key: value for key, value in vars(instance).items() if key in fields and fields[key].settable}
        settings = {key: value for key, value in kept.items() if Field(value, None).settable}
        if any(field.default is dataclasses.MISSING for key, field in fields.items() if key not in settings):
            raise self._not_rebuilt(settings)
        return settings

    def check_rebuilt(self, instance: Any, module: nn.Module, x: Any, arguments: Mapping[str, Any]) -> None:
        if isinstance(instance, FromNnx):
            return
        pieces: Any = nnx.split(instance, _is_constant, *_STORED.values(), ...)
        options = {name: value for name, value in arguments.items() if takes(self.model, name)}

        def own(_: Any, x: Array, code: Any) -> Any:
            model = nnx.merge(*jax.tree.map(lambda leaf: leaf, pieces[:-1]), _seeded(pieces[-1], jax.random.key(0)))
            model.eval()
            return model(x, code, **options)

        def rebuilt(_: Any, x: Array, code: Any) -> Any:
            return module.apply(variables_of(nnx.state(instance)), x, code, **arguments)

        wanted = fingerprint.of(lambda x: estimate(own, None, x), x)
        with contextlib.suppress(MlicError):  # its weights have other shapes
            if fingerprint.of(lambda x: estimate(rebuilt, None, x), x) == wanted:
                return
        raise self._not_rebuilt(self.settings_of(instance))

    def _not_rebuilt(self, settings: Mapping[str, Any]) -> MlicError:
        lost = ", ".join(key for key in self.fields() if key not in settings) or "its arguments"
        return MlicError(
            f"this {self.model.__name__} is not what its attributes would build, so it cannot be stored. "
            f"Look at {lost}: keep each number, text or list in an attribute of the same name, and leave any other "
            "argument at its default"
        )
