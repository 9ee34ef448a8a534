"""A user's dataset: any sequence of examples, such as a list or a Grain `MapDataset`.

An example is an array, or `{"x": array, "given": a pytree of arrays and numbers}`. All have the shapes of the first.
"""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlic_jax.data.pipeline import Batch, shuffled_batches
from mlic_jax.engine.boxes import ceil_div
from mlic_jax.errors import BucketError, ExampleError, MlicError, first_line
from mlic_jax.forward.example import Example

_LONGEST = 2**31 - 1  # of a longer dataset, such as one that Grain repeats for ever, this many examples are used
_HASHED = 32


class Dataset:
    """`label` is what messages call it, such as "data"."""

    def __init__(self, sequence: Any, label: str) -> None:
        if isinstance(sequence, Mapping | bytes) or not all(hasattr(sequence, n) for n in ("__len__", "__getitem__")):
            raise MlicError(
                f"{label} must be a folder's name, or a sequence with a length and random access, such as a list or "
                f"a Grain MapDataset, not a {type(sequence).__name__}"
            )
        if not len(sequence):
            raise MlicError(f"{label} has no examples")
        self._sequence = sequence
        self.label = label
        self.example = Example.of(*self._read(0))

    def __len__(self) -> int:
        return min(len(self._sequence), _LONGEST)

    def __getitem__(self, index: int) -> tuple[np.ndarray, Any]:
        """Returns x and what is given, which is None if nothing is."""
        x, given = self._read(index)
        if (example := Example.of(x, given)).shape != self.example.shape:
            raise self._error(index, f"x has the shape {x.shape}, and example 0 has {self.example.shape}")
        if example != self.example:
            raise self._error(
                index, f"its `given` is {_forms(example)}, and that of example 0 is {_forms(self.example)}"
            )
        return x, given

    def batches(self, seed: int, start: int, batch_size: int, share: slice, threads: int) -> Iterator[Batch]:
        """Endless batches from example `start` of a run on. Only the rows in `share` of each are read."""

        def row(number: int, index: int) -> Batch:
            x, given = self[index]
            return {"image": x, "given": given, "number": np.int32(number % 2**31), "bad_files": np.int32(0)}

        return shuffled_batches(row, len(self), seed, start, batch_size, share, threads)

    def fingerprint(self) -> str:
        """Tells one dataset from another, by a sample."""
        digest = hashlib.sha256()
        for index in range(0, len(self), ceil_div(len(self), _HASHED)):
            for array in jax.tree.leaves(self[index]):
                digest.update(array.tobytes())
        return digest.hexdigest()

    def _error(self, index: int, reason: str) -> ExampleError:
        return ExampleError(f"example {index} of {self.label} cannot be used: {reason}")

    def _read(self, index: int) -> tuple[np.ndarray, Any]:
        try:
            return _converted(self._sequence[index])
        except BucketError:
            raise
        except MlicError as error:
            raise self._error(index, str(error)) from error
        except Exception as error:  # a user's code raises any kind
            raise self._error(index, f"reading it raised {type(error).__name__}: {first_line(error)}") from error


def _converted(example: Any) -> tuple[np.ndarray, Any]:
    if example is None:
        raise MlicError("it is None, as those that Grain's `filter` drops are; leave them out beforehand")
    parts = example if isinstance(example, Mapping) else {"x": example}
    if "x" not in parts or parts.keys() - {"x", "given"}:
        raise MlicError(f'it has the keys {list(parts)}, and an example has "x", and perhaps "given"')
    if not hasattr(parts["x"], "__array__") and not hasattr(parts["x"], "__array_interface__"):
        raise MlicError(f'it is a {type(parts["x"]).__name__}, and not an array or {{"x": array, "given": …}}')
    x = _array(parts["x"], "x")
    if x.dtype != np.float32:
        raise MlicError(f"x is {np.asarray(parts['x']).dtype}, and must be uint8 or float; scale it to floats yourself")
    if x.size == 0 or x.ndim == 0:
        raise MlicError(f"x has the shape {x.shape}, and needs an axis and a value")
    return x, jax.tree.map(lambda leaf: _array(leaf, "`given`"), parts.get("given"))


def _array(value: Any, name: str) -> np.ndarray:
    """Returns a copy in at most 32 bits, as JAX will have it. uint8 is scaled to floats from 0 to 1."""
    array = np.asarray(value)
    if array.dtype == np.uint8:
        return np.asarray(array / np.float32(255))
    if jnp.issubdtype(array.dtype, jnp.floating):
        with np.errstate(over="ignore"):
            array = array.astype(np.float32)
        if not np.isfinite(array).all():
            raise MlicError(f"{name} holds NaN or infinite values")
        return array
    if array.dtype.kind not in "biu":
        raise MlicError(f"{name} holds {array.dtype}, and not real numbers")
    narrow = array.astype(f"{array.dtype.kind}{min(array.itemsize, 4)}")
    if (narrow != array).any():
        raise MlicError(f"{name} holds whole numbers past 32 bits")
    return narrow


def _forms(example: Example) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", example.given)
