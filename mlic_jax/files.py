"""Where files are cached, and how they are written without ever being seen half done."""

import contextlib
import importlib.util
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import platformdirs

from mlic_jax.errors import MlicError


def cache_folder() -> Path:
    """The user's cache, which may not exist or be writable."""
    return Path(os.environ.get("MLIC_CACHE_DIR") or platformdirs.user_cache_dir("mlic-jax"))


def bucket_path(url: str) -> Any:
    """A `gs://` address, with the methods of a `Path`."""
    if not url.startswith("gs://"):
        raise MlicError(f"{url}: only local paths and gs:// paths are supported")
    if not importlib.util.find_spec("gcsfs"):
        raise MlicError(f'{url}: a gs:// path needs pip install ".[gcs]"')
    import fsspec
    from etils import epath

    # gcsfs would remember each listing for ever, while TensorStore and other hosts change the bucket.
    fsspec.config.conf.setdefault("gcs", {}).setdefault("use_listings_cache", False)
    return epath.Path(url)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends well, and vanishes otherwise."""
    if path.is_dir():
        raise MlicError(f"{path} is a folder, so no file can be written under that name")
    if path.exists() and not path.is_file():  # /dev/null or a pipe must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    path = path.resolve()  # write through a symbolic link
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def walk(folder: Path) -> list[Path]:
    """The files below a folder in a fixed order, less hidden ones. Linked folders are visited once."""
    files: list[Path] = []
    seen = set()

    def unreadable(error: OSError) -> None:
        files.append(Path(error.filename))  # so that reading it reports the cause

    for root, folders, names in os.walk(folder, followlinks=True, onerror=unreadable):
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = (Path(root, name) for name in names if not name.startswith("."))
        files += [path for path in paths if path.is_file() or not path.exists()]  # no pipes or devices
    return sorted(files)
