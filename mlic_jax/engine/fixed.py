"""Keeps raw arithmetic off the integer path, where a product of two tensors would silently be 2¹⁵ times too large."""

from typing import Any

import numpy as np

from mlic_jax.errors import MlicError

_SUMS = {np.add, np.subtract, np.maximum, np.minimum, np.less, np.less_equal, np.greater, np.greater_equal, np.equal}
_PRODUCTS = {np.einsum, np.dot, np.tensordot, np.outer, np.inner}


def refusal(what: str) -> MlicError:
    return MlicError(
        f"{what} is raw arithmetic on the fixed-point values of MEM++'s integer path, and would spoil every file. "
        "Write the model as a forward pass (docs/forward-pass.md), where any arithmetic is coded exactly"
    )


class Fixed(np.ndarray):
    """An int32 array with 15 fractional bits. It allows what means the same as in float: moving it, signs and sums."""

    def __array_finalize__(self, source: Any) -> None:
        if self.dtype != np.int32:
            raise refusal(f"a cast to {self.dtype}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        others = [np.asarray(x) for x in inputs if not isinstance(x, Fixed)]
        if ufunc is np.multiply:
            allowed = len(others) == 1 and others[0].dtype.kind in "ib"
        elif ufunc in _SUMS:  # an array of integers is a weight in fixed point, and a bare number is not
            allowed = all(x.dtype.kind == "i" and (x.ndim or not x) for x in others)
        else:
            allowed = ufunc in (np.negative, np.absolute, np.sign)
        if not allowed:
            raise refusal(ufunc.__name__)
        result = getattr(ufunc, method)(*bare(inputs), **{key: bare(value) for key, value in options.items()})
        return result if ufunc is np.sign else guarded(result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _PRODUCTS:
            raise refusal(function.__name__)
        return guarded(function(*bare(arguments), **options))


def _each(function: Any, tree: Any) -> Any:
    if not isinstance(tree, list | tuple):
        return function(tree)
    parts = [_each(function, part) for part in tree]
    return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)


def guarded(tree: Any) -> Any:
    return _each(lambda x: x.view(Fixed) if type(x) is np.ndarray and x.dtype == np.int32 else x, tree)


def bare(tree: Any) -> Any:
    return _each(lambda x: x.view(np.ndarray) if isinstance(x, Fixed) else x, tree)
