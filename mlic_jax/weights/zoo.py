"""CompressAI's published checkpoints, by names such as "compressai:mbt2018-mean:3" and "compressai:mbt2018:3:ms-ssim".

The files' names are from `compressai/zoo/image.py` in its release 1.2.8, and the λ from its `docs/source/zoo.rst`.
"""

import contextlib
import hashlib
from pathlib import Path
from typing import NamedTuple

from mlic_jax.errors import MlicError
from mlic_jax.storage.files import cache_folder

ADDRESS = "https://compressai.s3.amazonaws.com/models/v1"
_LAMBDAS = {
    "mse": (0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.0483, 0.0932, 0.18),
    "ms-ssim": (2.4, 4.58, 8.73, 16.64, 31.73, 60.5, 115.37, 220.0),
}
# How the files' names start, and for each quality how its SHA-256 does.
_FILES = {
    ("bmshj2018-factorized", "mse"): (
        "bmshj2018-factorized-prior",
        "446d5c7f 87279a02 5c6f152b 1ed4405a 866ba797 9b02ea3a 6dfd6734 5232faa3",
    ),
    ("bmshj2018-factorized", "ms-ssim"): (
        "bmshj2018-factorized-ms-ssim",
        "9781d705 4a584386 5352f123 4f91b847 b3a88897 ee028763 8c265a29 8811bd14",
    ),
    ("bmshj2018-hyperprior", "mse"): (
        "bmshj2018-hyperprior",
        "7eb97409 93677231 6d87be32 de1b779c f8b614e1 1ab9c41e 3804dcbd a583f0cf",
    ),
    ("bmshj2018-hyperprior", "ms-ssim"): (
        "bmshj2018-hyperprior-ms-ssim",
        "5cf249be 1ff60d1f 92dd7878 4377354e c34afc8d 3a6d8229 8747d3bc cc15b5f3",
    ),
    ("mbt2018-mean", "mse"): (
        "mbt2018-mean",
        "e522738d e54a039d 723404a8 6dba02a3 d504e8eb a19628ab d5d441d1 8089ae3e",
    ),
    ("mbt2018-mean", "ms-ssim"): (
        "mbt2018-mean-ms-ssim",
        "5bf9c0b6 e2a1bf3f 640ce819 12626c13 1be7f059 b83bf379 ddf9644c 0cc7b94f",
    ),
    ("mbt2018", "mse"):
        ("mbt2018", "3f36cd77 43b70cdd 22901978 456e2af9 b4a046dd 7052e5ea 8ba2bf82 dd0097aa"),
    ("mbt2018", "ms-ssim"): (
        "mbt2018-ms-ssim",
        "2878436b c41cb208 d0dd64e8 a120e037 9b30e3b7 f8b3626f 16e6ff50 0cb49d43",
    ),
    ("cheng2020-anchor", "mse"):
        ("cheng2020-anchor", "dad2ebff a29008eb e49be189 98b0b468 23852949 4c052b1a"),
    ("cheng2020-anchor", "ms-ssim"): (
        "cheng2020_anchor-ms-ssim",
        "20f521db c7ff5812 c23e22d5 0e658304 c0a95e77 f2dc1913",
    ),
    ("cheng2020-attn", "mse"):
        ("cheng2020_attn-mse", "465f2b64 e0805385 2d07bbdf f7b0ccf2 26c8920e 730501f2"),
    ("cheng2020-attn", "ms-ssim"):
        ("cheng2020_attn-ms-ssim", "c5381d91 5dad201d 5c9be841 8b2f647e 5ca1f34c 216423ec"),
}  # fmt: skip


class Entry(NamedTuple):
    file: str
    digest: str
    lmbda: float
    metric: str


def find(source: object) -> Entry | None:
    """Returns the entry that `source` names, or None unless it is text that starts with "compressai:"."""
    if not isinstance(source, str) or not source.startswith("compressai:"):
        return None
    _, name, *rest = source.split(":")
    quality, metric = "".join(rest[:1]), ":".join(rest[1:]) or "mse"
    if (name, "mse") not in _FILES:
        names = ", ".join(dict.fromkeys(name for name, _ in _FILES))
        raise MlicError(f"{source}: CompressAI's zoo has no such model. It has {names}")
    stem, text = _FILES.get((name, metric), ("", ""))
    digests = {str(number): digest for number, digest in enumerate(text.split(), 1)}
    if quality not in digests:
        highest = len(_FILES[name, "mse"][1].split())
        raise MlicError(
            f"{source}: write compressai:{name}:Q, for Q from 1 to {highest} (and :ms-ssim, for that metric)"
        )
    digest = digests[quality]
    return Entry(f"{stem}-{quality}-{digest}.pth.tar", digest, _LAMBDAS[metric][int(quality) - 1], metric)


def fetch(entry: Entry) -> Path:
    """Returns the checked file, in the cache."""
    path = cache_folder() / "compressai" / entry.file
    if not path.exists():
        _download(f"{ADDRESS}/{entry.file}", path)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    if not digest.startswith(entry.digest):
        path.unlink()
        raise MlicError(f"{path} did not have the hash in its name, and was removed. Run again to fetch it afresh")
    return path


def _download(url: str, path: Path) -> None:
    # Here, so that other models do not wait for their imports.
    from mlic_jax.data.download import download
    from mlic_jax.storage.locks import Lock

    busy = f"another process is fetching {path}; run this again once it is done"
    try:
        with contextlib.closing(Lock(path.with_name(f".{path.name}.lock"), busy)):
            download(url, path)
    except OSError as error:
        raise MlicError(
            f"could not download {url} ({getattr(error, 'reason', error)}). Run again to carry on, "
            f"or fetch it elsewhere and put it in {path.parent}"
        ) from error
