"""The errors that a user's input can cause. The command line prints them without a traceback."""


class MlicError(ValueError):
    """An image, model, config or argument that cannot be used. The message says why, and what to do."""


class BadFileError(MlicError):
    """Bytes that are not a `.mlic` file which this release and this model can decode."""


class ExampleError(MlicError):
    """An example of a user's dataset that cannot be trained on."""


class BucketError(Exception):
    """A bucket has failed for too long. It is no `OSError` or `MlicError`, which would be taken for one bad file."""


def first_line(error: Exception) -> str:
    """Returns the gist of a library's error, which may be pages long or empty."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    """Returns whether XLA has run out of a device's memory. It has no class of error for that."""
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
