"""IEEE 754's default arithmetic, in a thread where some library has set flush-to-zero or another way of rounding."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator

_SMALLEST_NORMAL = sys.float_info.min
_EPSILON = sys.float_info.epsilon


def is_standard() -> bool:
    keeps_subnormals = _SMALLEST_NORMAL / 2 * 2 == _SMALLEST_NORMAL
    return keeps_subnormals and 1 + _EPSILON / 4 == 1 and 1 + _EPSILON * 0.75 > 1


def _library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def reset() -> None:
    """Sets the default mode for good, in a thread of our own, which inherits its starter's mode."""
    if is_standard():
        return
    library = _library()
    if sys.platform == "win32":
        library._controlfp(0, 0x03000300)  # the masks of subnormals and of rounding
    else:
        library.fesetenv(library._FE_DFL_ENV if sys.platform == "darwin" else ctypes.c_void_p(-1))  # FE_DFL_ENV


@contextlib.contextmanager
def standard() -> Iterator[None]:
    """Sets the default mode while the block runs, and then puts the caller's back."""
    if is_standard():
        yield
        return
    before = ctypes.create_string_buffer(256)  # more than any system's fenv_t
    _library().fegetenv(before)
    reset()
    try:
        yield
    finally:
        _library().fesetenv(before)
