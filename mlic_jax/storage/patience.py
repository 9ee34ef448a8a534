"""A bucket that fails is waited for, and a login that is refused is not.

gcsfs alone gives up after half a minute, with a traceback. It has no public way to change that.
"""

import asyncio
import contextlib
import functools
import inspect
import random
import re
import time
from typing import Any

from mlic_jax import progress
from mlic_jax.errors import BucketError, first_line

SECONDS = 600.0
_failing_since: dict[str, float] = {}  # by bucket, so that all requests give up together
_said = -float("inf")


@functools.cache
def install() -> None:
    """Adds retries to every `gs://` request that goes through fsspec, Orbax's and TensorFlow Datasets' among them."""
    import fsspec
    from gcsfs import GCSFileSystem
    from gcsfs.retry import HttpError

    if not hasattr(GCSFileSystem, "_request"):  # it is private, and without it gcsfs's own retries remain
        return
    once = inspect.unwrap(GCSFileSystem._request)

    class Patient(GCSFileSystem):
        async def _request(self, method: str, path: str, *words: str, **options: Any) -> Any:
            named = re.search(r"\bb/([^/?]+)", path.format(*words) if words else path)
            bucket = f"gs://{named[1] if named else ''}"
            since = None
            refusals = 0
            while True:
                try:
                    answer = await once(self, method, path, *words, **options)
                except Exception as error:
                    cause = _login_error(error) or error
                    if _passes(cause):
                        since = since or _failing_since.setdefault(bucket, time.monotonic())
                        await _pause(bucket, time.monotonic() - since, cause)
                        continue
                    unauthorised = isinstance(cause, HttpError) and cause.code == 401
                    refusals += unauthorised
                    if unauthorised and refusals == 1:  # the token may have run out on its way
                        continue
                    _failing_since.pop(bucket, None)
                    if unauthorised or _login_error(error):
                        raise BucketError(
                            f"{bucket}: the login was refused ({first_line(cause)[:200]}); "
                            "run `gcloud auth application-default login`, or renew the service account's key"
                        ) from error
                    if isinstance(error, HttpError):
                        raise OSError(f"{bucket}: {first_line(error)}") from error
                    raise
                _failing_since.pop(bucket, None)
                return answer

    for protocol in ("gs", "gcs"):
        fsspec.register_implementation(protocol, Patient, clobber=True)


def _login_error(error: BaseException | None) -> Exception | None:
    """Returns why a token could not be refreshed, if that is the cause. gcsfs reports most such errors as a 401."""
    from google.auth.exceptions import GoogleAuthError

    if error is None:
        return None
    return _login_error(error.__cause__) or (error if isinstance(error, GoogleAuthError) else None)


def _passes(error: Exception) -> bool:
    """Returns whether waiting may help."""
    from gcsfs.retry import is_retriable
    from google.auth.exceptions import GoogleAuthError, TransportError

    if isinstance(error, GoogleAuthError):
        return isinstance(error, TransportError) or error.retryable
    return isinstance(error, TimeoutError) or (is_retriable(error) and getattr(error, "code", None) != 401)


async def _pause(bucket: str, waited: float, error: Exception) -> None:
    """For longer each time. Whatever the number of requests that wait, it says so once a minute."""
    global _said
    cause = first_line(error)[:200]
    if waited >= SECONDS:
        raise BucketError(f"{bucket} has failed for {SECONDS / 60:.3g} minutes ({cause})") from error
    if waited > SECONDS / 200 and time.monotonic() - _said > SECONDS / 10:
        _said, left = time.monotonic(), (SECONDS - waited) / 60
        with contextlib.suppress(OSError, ValueError):  # the terminal may be gone
            progress.say(f"mlic: {bucket} is failing ({cause}); waiting up to {left:.2g} more minutes", error=True)
    await asyncio.sleep(min(SECONDS / 600 + waited / 2, SECONDS / 40) * random.uniform(0.5, 1))
