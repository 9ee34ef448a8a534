"""Weights on Hugging Face, by addresses such as "hf://OWNER/REPO/FILE" and "hf://OWNER/REPO@REVISION/FILE"."""

import re
import urllib.parse
from pathlib import Path

from mlic_jax.errors import MlicError, first_line

PREFIX = "hf://"
_ADDRESS = re.compile(r"hf://([^/@]+/[^/@]+)(?:@(refs/pr/\d+|[^/]+))?/(.*[^/])")


def fetch(address: str) -> Path:
    """The file, in huggingface_hub's cache. That library's login, proxies and offline mode apply."""
    if not (match := _ADDRESS.fullmatch(address)) or ".." in match[3].split("/"):
        raise MlicError("write hf://OWNER/REPO/FILE, or hf://OWNER/REPO@REVISION/FILE")
    repository, revision, file = match.groups()
    try:
        import huggingface_hub
    except ImportError:
        raise MlicError('an hf:// address needs pip install ".[hub]"') from None
    try:
        return Path(
            huggingface_hub.hf_hub_download(repository, file, revision=revision and urllib.parse.unquote(revision))
        )
    except Exception as error:  # its HTTP library's too, which differs between releases
        raise MlicError(
            f"could not be fetched ({first_line(error)}). "
            "Check the address and the network; a private repository needs `hf auth login`"
        ) from error


def revisions(address: str) -> list[Path]:
    """The file at every revision that this machine has fetched."""
    path = fetch(address)
    snapshots = next(
        folder for folder in path.parents if folder.name == "snapshots" and folder.parent.match("models--*")
    )
    return [folder.joinpath(*path.relative_to(snapshots).parts[1:]) for folder in snapshots.iterdir()]
