"""Files on Hugging Face, by addresses such as "hf://OWNER/REPO/FILE" and "hf://OWNER/REPO@REVISION/FILE"."""

import hashlib
import re
import urllib.parse
from pathlib import Path
from typing import NamedTuple

from mlic_jax import progress
from mlic_jax.errors import MlicError, first_line

PREFIX = "hf://"
_ADDRESS = re.compile(r"hf://(?:(model|dataset|space)s/)?+([^/@]+/[^/@]+)(?:@(refs/pr/\d+|[^/]+))?/(.*[^/])")


class _Address(NamedTuple):
    kind: str
    repository: str
    revision: str | None
    file: str


def _parsed(address: str) -> _Address:
    if not (match := _ADDRESS.fullmatch(address)) or ".." in match[4].split("/"):
        raise MlicError("write hf://OWNER/REPO/FILE, or hf://OWNER/REPO@REVISION/FILE")
    return _Address(match[1] or "model", match[2], match[3] and urllib.parse.unquote(match[3]), match[4])


def fetch(address: str) -> Path:
    """Returns the file's place in huggingface_hub's cache. That library's login, proxies and offline mode apply."""
    kind, repository, revision, file = _parsed(address)
    try:
        from huggingface_hub import errors, hf_hub_download
    except ImportError:
        raise MlicError('an hf:// address needs pip install ".[hub]"') from None

    def download(again: bool) -> Path:
        return Path(hf_hub_download(repository, file, repo_type=kind, revision=revision, force_download=again))

    try:
        path = download(again=False)
    except Exception as error:  # its HTTP library's too, which differs between releases
        is_gone = isinstance(error, errors.EntryNotFoundError) and not isinstance(error, errors.LocalEntryNotFoundError)
        if revision or not is_gone or not (copies := revisions(address, branches=False)):
            raise MlicError(f"could not be fetched ({_reason(error)})") from error
        progress.say(f"mlic: warning: {address} is no longer there; using the copy in {copies[-1]}", error=True)
        path = copies[-1]
    if not _is_damaged(path):
        return path
    try:
        return download(again=True)
    except Exception as error:
        raise MlicError(f"{path.resolve()} is damaged, and could not be fetched again ({_reason(error)})") from error


def _reason(error: Exception) -> str:
    """Returns the hub's own words, which come after a line that gives only the status."""
    said = getattr(error, "server_message", None) or ""
    lines = [line for line in str(error).splitlines() if line.strip()]
    return " ".join(dict.fromkeys([*lines, said] if said not in str(error) else lines)) or first_line(error)


def _is_damaged(path: Path) -> bool:
    """Checks a cached file against the SHA-256 that it is named for, which the hub's library never does."""
    if not path.is_symlink() or not re.fullmatch("[0-9a-f]{64}", digest := path.readlink().name):
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() != digest


def revisions(address: str, branches: bool = True) -> list[Path]:
    """Returns the file at every revision that this machine has fetched, the latest last.

    Without `branches`, it leaves out those that were fetched by the name of a tag, or of a branch other than main.
    """
    from huggingface_hub import constants

    kind, repository, _, file = _parsed(address)
    cache = Path(constants.HF_HUB_CACHE, f"{kind}s/{repository}".replace("/", "--"))
    names = [] if branches else [path for path in cache.glob("refs/**/*") if path != cache / "refs/main"]
    named = {path.read_text() for path in names if path.is_file()}
    copies = (folder / file for folder in cache.glob("snapshots/*") if folder.name not in named)
    return sorted((path for path in copies if path.exists()), key=lambda path: path.lstat().st_mtime)
