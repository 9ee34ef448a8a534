"""Environment variables that hold for a while."""

import contextlib
import os
from collections.abc import Iterator


@contextlib.contextmanager
def variables(**values: str) -> Iterator[None]:
    """Sets environment variables within the block, and then puts them back as they were."""
    before = {name: os.environ[name] for name in values.keys() & os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)
