"""Downloads that carry on where they were cut off."""

import http.client
import ssl
import time
import urllib.error
import urllib.request
from pathlib import Path

from tqdm import tqdm

from mlic_jax import __version__

_ATTEMPTS = 4  # in a row that bring nothing new
_TIMEOUT = 30
_PAUSE = 1.0  # seconds, doubled after each of those


def download(url: str, path: Path) -> None:
    """Downloads to `path`, which appears only once it is whole. Raises OSError if the server cannot be reached."""
    partial = path.with_name(f".{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    furthest, failures = _size(partial), 0
    while True:
        try:
            _append(url, partial, path.name)
            partial.replace(path)
            return
        except (http.client.HTTPException, OSError) as error:
            if not _may_pass(error):
                raise
            failures = 0 if _size(partial) > furthest else failures + 1
            furthest = max(furthest, _size(partial))
            if failures == _ATTEMPTS:
                raise OSError(
                    f"{_ATTEMPTS} attempts in a row brought nothing; the last ended with {error!r}"
                ) from error
            time.sleep(_PAUSE * 2 ** (failures - 1))


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _may_pass(error: Exception) -> bool:
    """Returns whether to retry: after a busy server, a time-out or a broken transfer, but no other error."""
    if isinstance(error, urllib.error.HTTPError):
        return error.code >= 500 or error.code in (408, 429)
    cause = error.reason if isinstance(error, urllib.error.URLError) else error
    passing = http.client.HTTPException, ConnectionError, TimeoutError, ssl.SSLEOFError
    return isinstance(cause, passing) and not isinstance(cause, ConnectionRefusedError)


def _append(url: str, partial: Path, label: str) -> None:
    have = _size(partial)
    headers = {"User-Agent": f"mlic-jax/{__version__}"} | ({"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=_TIMEOUT)
    except urllib.error.HTTPError as error:
        if error.code != 416 or not have:
            raise
        partial.unlink()  # the part on disk is no start of this file
        return _append(url, partial, label)
    have = have if response.status == 206 else 0
    total = None if response.length is None else have + response.length
    bar = tqdm(desc=label, initial=have, total=total, unit="B", unit_scale=True, leave=False, disable=None)
    with response, bar, open(partial, "ab" if have else "wb") as file:
        while block := response.read(1 << 16):
            bar.update(file.write(block))
        if total is not None and file.tell() < total:
            raise ConnectionError(f"{file.tell()} of {total} bytes arrived")
