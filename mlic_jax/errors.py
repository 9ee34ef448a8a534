"""The errors that a user's input can cause. The command line prints them without a traceback."""


class MlicError(ValueError):
    """An image, model, config or argument that cannot be used. The message says why."""


class BadFileError(MlicError):
    """Bytes that are not a `.mlic` file which this release and this model can decode."""
