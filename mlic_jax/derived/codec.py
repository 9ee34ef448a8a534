"""`DerivedCodec`, and the check that a forward pass can be one."""

import functools
import hashlib
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlic_jax.derived import batch_mixing, file_format, probe
from mlic_jax.derived.executor import Executor
from mlic_jax.derived.plan import Plan
from mlic_jax.derived.traces import Given, TraceCache, is_array, is_key, trace
from mlic_jax.errors import BadFileError, MlicError, first_line
from mlic_jax.forward import calls
from mlic_jax.model.schema import require
from mlic_jax.runtime import float_mode, forks


def plan_for(
    forward: calls.Forward, params: Any, shape: tuple[int, ...], check: bool = True, given: Any = calls.NOTHING
) -> Plan:
    """Traces one example of that shape. With `check`, it refuses leaks and operations with no reproducible form."""
    plan = trace(forward, params, (1, *shape), given)
    if check:
        plan.refuse_leaks()
        plan.refuse_unsupported()
    return plan


def check_decodable(forward: calls.Forward, params: Any, shape: tuple[int, ...], *, given: Any = calls.NOTHING) -> None:
    """Refuses a forward pass that trains on what a decoder does not have, with the line at fault.

        check_decodable(model.apply, variables, x.shape[1:])

    It finds a leak of x around `code`, an operation with no reproducible form, and examples that see each other.

    Args:
        forward: `forward(params, x, code)`, with a fourth argument if anything is given.
        params: its weights, or only their shapes.
        shape: that of one example, with no batch axis.
        given: one example's, likewise with no batch axis. Its arrays may be only shapes.
    """

    def batched(count: int) -> Any:
        if given is calls.NOTHING:
            return given
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), given)

    batch = batch_mixing.prime_batch_size(plan_for(forward, params, shape, given=batched(1)))
    if node := batch_mixing.first_mixing_node(trace(forward, params, (batch, *shape), batched(batch)), batch):
        raise MlicError(
            f"{node.location}: examples see each other here, in {node.equation.primitive.name}, and a file holds only "
            "one, so files would not cost what training says. Treat each example of the batch alone"
        )


class DerivedCodec:
    """The encoder and the decoder of a forward pass. Every machine decodes the same coded values, bit for bit.

        coder = mlic_jax.DerivedCodec(model.apply, variables)
        x_hat = coder.decompress(coder.compress(x))

    A leak of x around `code`, an operation with no reproducible form and a NaN in a distribution are each refused
    with their source line. So is a file, if the weights, the code or what was given differ from its encoder's.
    It may be shared between threads, and it pickles if `forward` does.

    Args:
        forward: `forward(params, x, code)` on a batch x, with a fourth argument if anything is given. It is traced
            once for each shape, and again if something that it closes over has changed.
        params: any pytree, such as Linen's variables, NNX's state or an Equinox module. They are copied.
        coder: "lax" or "tfc". Both write the same bytes.
        exact_output: make the output the same bits everywhere too, so that it can be given to the next call.
        portable: False runs the whole pass compiled, on the device. Its files open only where the numbers are the
            same, as on one kind of device with one installation, and are refused elsewhere.
    """

    def __init__(
        self,
        forward: calls.Forward,
        params: Any,
        *,
        coder: str = "lax",
        exact_output: bool = False,
        portable: bool = True,
    ) -> None:
        if not callable(forward):
            raise MlicError(f"expected a function forward(params, x, code), such as model.apply, not {forward!r}")
        for name, flag in (("exact_output", exact_output), ("portable", portable)):
            require(isinstance(flag, bool | np.bool_), name, "True or False", flag)
        if exact_output and not portable:
            raise MlicError("exact_output needs the portable arithmetic, so it cannot go with portable=False")
        self._traces = TraceCache(forward, params, coder, exact_output)
        self._coder = coder
        self._exact_output = exact_output
        self._portable = portable

    def __reduce__(self) -> tuple[Any, ...]:
        make = functools.partial(
            DerivedCodec, coder=self._coder, exact_output=self._exact_output, portable=self._portable
        )
        return make, (self._traces.forward, self._traces.params)

    @forks.cached_property
    def model_id(self) -> str:
        """What a file names the weights by."""
        return self._hash(imaginary=True)

    def _hash(self, imaginary: bool) -> str:
        """The files of releases before 0.5.0 name complex weights by their real parts alone."""
        digest = hashlib.sha256()
        with float_mode.standard():
            for leaf in jax.tree.leaves(self._traces.params):
                if isinstance(leaf, numbers.Real) or (is_array(leaf) and not is_key(leaf)):
                    x = np.asarray(leaf)
                    digest.update(np.array(x.shape, "<i8").tobytes() + np.asarray(x.real, "<f8").tobytes())
                    digest.update(np.asarray(x.imag, "<f8").tobytes() if imaginary and x.dtype.kind == "c" else b"")
        return digest.hexdigest()[:12]

    def compress(self, x: Any, *, given: Any = calls.NOTHING, return_output: bool = False) -> Any:
        """Returns the bytes for x, which is one float array of up to 2²⁶ values, with no batch axis.

        `given` is any pytree that the decoder will have too. `forward` gets it as it is, with no axis added.
        With `return_output`, the result is the bytes and what `decompress` will give, with no second entropy pass.
        """
        require(isinstance(return_output, bool | np.bool_), "return_output", "True or False", return_output)
        x = np.asarray(x)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            raise MlicError(f"expected a float array, not {x.dtype}; convert it as you did for training")
        file_format.check_shape(x.shape, MlicError)
        with np.errstate(over="ignore"):
            x = x.astype(np.float32)
        known = Given(given)
        executor = self._traces.executor(x.shape, known, self._portable)
        if return_output:
            tile, output = executor.encode_with_output(x[None], known.arrays)
        else:
            tile = executor.encode(x[None], known.arrays)
        stored = probe.pack(executor.probe().summary, executor.narrow)
        model = bytes.fromhex(self.model_id)
        data = file_format.pack(
            file_format.Signal(
                model, x.shape, tile, stored, known.checksum(), self._exact_check(executor), self._portable
            )
        )
        return (data, _unbatched(output)) if return_output else data

    def decompress(self, data: bytes, *, given: Any = calls.NOTHING) -> Any:
        """Returns what `forward` returns, less its batch axis.

        Raises `BadFileError` on bytes that it cannot decode rightly.
        """
        file = file_format.unpack(data)
        known = Given(given)
        if file.model.hex() != self.model_id and file.model.hex() != self._hash(imaginary=False):
            raise BadFileError(f"these bytes need the weights {file.model.hex()}, and these are {self.model_id}")
        if file.given != known.checksum():
            what = "nothing given" if not file.given else "another `given`" if known.checksum() else "a `given`"
            raise BadFileError(
                f"these bytes were written with {what}; pass just what `compress` was given. "
                f"The types count too, as a Python int is not a NumPy integer, and here they are: {known.types()}. "
                "If it is an earlier output, make both coders with exact_output=True"
            )
        if self._exact_output and not file.portable:
            raise BadFileError("these bytes were written with portable=False, so they have no exact output")
        try:
            with calls.setting(calls.reading, True):
                executor = self._traces.executor(file.shape, known, file.portable)
        except Exception as error:  # a user's code raises any kind
            reason = first_line(error)
            raise BadFileError(
                f"these bytes hold the shape {file.shape}, which this forward pass refuses: {reason}"
            ) from error
        output = executor.decode(file.tile, known.arrays) if file.probe else executor.decode_unprobed(file.tile)
        if file.probe and not probe.matches(file.probe, executor.probe().summary):
            raise BadFileError(probe.DIFFERS)
        if file.exact and self._exact_check(executor) not in (b"", file.exact):
            raise BadFileError(f"with exact_output the last bits count, and {probe.DIFFERS}")
        return _unbatched(output)

    def _exact_check(self, executor: Executor) -> bytes:
        return (executor.probe().checksum & 0xFFFF).to_bytes(2) if self._exact_output else b""


def _unbatched(output: Any) -> Any:
    return jax.tree.map(lambda x: x[0, ...] if x.shape[:1] == (1,) else x, output)
