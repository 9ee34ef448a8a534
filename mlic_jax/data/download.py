"""Downloads that carry on where they were cut off."""

import http.client
import urllib.error
import urllib.request
from pathlib import Path

from tqdm import tqdm

from mlic_jax import __version__

_ATTEMPTS = 3


def download(url: str, path: Path) -> None:
    """`path` appears only once it is whole. Raises OSError if the server cannot be reached."""
    partial = path.with_name(f".{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            _append(url, partial, path.name)
            partial.replace(path)
            return
        except (http.client.HTTPException, ConnectionError, TimeoutError) as error:
            if attempt == _ATTEMPTS:
                raise OSError(f"the transfer keeps breaking off ({error!r})") from error


def _append(url: str, partial: Path, label: str) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    headers = {"User-Agent": f"mlic-jax/{__version__}"} | ({"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=30)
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
