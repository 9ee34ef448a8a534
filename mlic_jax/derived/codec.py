"""`DerivedCodec`, and its container."""

import functools
import hashlib
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlic_jax.bitstream.coders import range_coder
from mlic_jax.derived import decisions, signal
from mlic_jax.derived.machine import Machine, Weights
from mlic_jax.derived.plan import Plan
from mlic_jax.engine import threads
from mlic_jax.errors import BadFileError, MlicError, first_line
from mlic_jax.forward.calls import Forward

_SHAPES = 8  # that are kept traced


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.extended)


def plan_for(forward: Forward, params: Any, shape: tuple[int, ...], check: bool = True) -> Plan:
    """For a batch of one. Leaves of `params` that are not arrays, such as Equinox's functions, stay as they are."""
    leaves, structure = jax.tree.flatten(params)

    def of_arrays(arrays: Sequence[Any], x: jax.Array, code: Any) -> Any:
        rest = iter(arrays)
        return forward(
            jax.tree.unflatten(structure, [next(rest) if _is_array(each) else each for each in leaves]), x, code
        )

    return Plan(of_arrays, list(filter(_is_array, leaves)), (1, *shape), check)


class Machines:
    """A forward pass and a copy of its weights, ready for any shape."""

    def __init__(self, forward: Forward, params: Any, coder: str) -> None:
        def copy(leaf: Any) -> Any:
            if not _is_array(leaf) or _is_key(leaf):
                return leaf
            settled = type(leaf) is np.ndarray and not leaf.flags.writeable and not isinstance(leaf.base, np.ndarray)
            wide = leaf.dtype.kind in "fiu" and leaf.dtype.itemsize == 8  # whatever jax_enable_x64 says
            return (np.asarray if settled else np.array)(leaf, f"{leaf.dtype.kind}4" if wide else leaf.dtype)

        self.forward, self.params = forward, jax.tree.map(copy, params)
        weights = Weights(list(filter(_is_array, jax.tree.leaves(self.params))))
        ranges, params = range_coder(coder, decisions.tables()), self.params
        self.at = threads.cached(lambda shape: Machine(plan_for(forward, params, shape), weights, ranges), _SHAPES)


class DerivedCodec:
    """The encoder and the decoder of a forward pass. Every machine decodes the same coded values, bit for bit.

        coder = mlic_jax.DerivedCodec(model.apply, variables)
        x_hat = coder.decompress(coder.compress(x))

    A leak of x around `code`, an operation with no reproducible form and a NaN in a distribution are each refused
    with their source line. It may be shared between threads, and it pickles if `forward` does.

    Args:
        forward: `forward(params, x, code)`, on a batch x. It is traced once for each shape.
        params: any pytree, such as Linen's variables, NNX's state or an Equinox module. They are copied, and a file
            names them. It cannot name weights that `forward` closes over.
        coder: "lax" or "tfc". Both write the same bytes.
    """

    def __init__(self, forward: Forward, params: Any, *, coder: str = "lax") -> None:
        if not callable(forward):
            raise MlicError(f"expected a function forward(params, x, code), such as model.apply, not {forward!r}")
        self._machines, self._coder = Machines(forward, params, coder), coder

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(DerivedCodec, coder=self._coder), (self._machines.forward, self._machines.params)

    @functools.cached_property
    def model_id(self) -> str:
        """What a file names the weights by."""
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(self._machines.params):
            if isinstance(leaf, numbers.Real) or (_is_array(leaf) and not _is_key(leaf)):
                digest.update(np.array(np.shape(leaf), "<i8").tobytes() + np.asarray(leaf, "<f8").tobytes())
        return digest.hexdigest()[:12]

    def compress(self, x: Any) -> bytes:
        """x is one float array of up to 2²⁶ values, with no batch axis. The header is 18 bytes and x's shape."""
        x = np.asarray(x)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            raise MlicError(f"expected a float array, not {x.dtype}; convert it as you did for training")
        signal.check_shape(x.shape, MlicError)
        with np.errstate(over="ignore"):
            x = x.astype(np.float32)
        tile = self._machines.at(x.shape).encode(x[None])
        return signal.pack(signal.Signal(bytes.fromhex(self.model_id), x.shape, tile))

    def decompress(self, data: bytes) -> Any:
        """What `forward` returns, less its batch axis. Raises `BadFileError` on damaged bytes, or another model's."""
        file = signal.unpack(data)
        if file.model.hex() != self.model_id:
            raise BadFileError(f"these bytes need the weights {file.model.hex()}, and these are {self.model_id}")
        try:
            machine = self._machines.at(file.shape)
        except Exception as error:  # a user's code raises any kind
            reason = first_line(error)
            raise BadFileError(
                f"these bytes hold the shape {file.shape}, which this forward pass refuses: {reason}"
            ) from error
        return jax.tree.map(lambda x: x[0, ...] if x.shape[:1] == (1,) else x, machine.decode(file.tile))
